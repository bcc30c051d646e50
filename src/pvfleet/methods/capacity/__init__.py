"""Capacity tests by ASTM E2848 and IEC TS 61724-2.

To follow a test from its data to its verdict, read these in order:

1. `cases` splits a test into the whole plant or its sections.
2. `records` averages the data to the test interval, and `filters` drops the unfit records.
3. `conditions` chooses the reporting conditions.
4. `regression` (ASTM) or `iec` gives the measured capacity. `model_side` picks the model's hours for the target.
5. `uncertainty` builds the uncertainty budget. `steps` ties 2 to 5 to the stored tables.
6. `verdict` judges the ratio, with `validity` and `comparison_caveats` and `record_caveats`.
7. `contract` works out damages and retests, and `sensitivity` repeats the test under other choices.
"""
