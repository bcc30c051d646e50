"""The inverter report and the commissioning dossier."""
