# The operator's own expectations on the results, beside the defaults. Any of Great Expectations' can be named.
expectations:
  - name: Each month has at least 98 % of its daylight measured
    table: performance
    where: period = 'month' AND coverage > 0.1  # not the stub at either end of the data
    expect: expect_column_values_to_be_between
    column: daylight_coverage
    min_value: 0.98
