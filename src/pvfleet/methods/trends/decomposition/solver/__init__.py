"""How the model is fitted. Its constants trade time against thoroughness, and assume nothing about plants."""
