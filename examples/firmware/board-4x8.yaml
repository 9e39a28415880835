# A board of eight ADAR1000s, each feeding a square of four elements. Four chips share each of two chip selects.
receiver:
  driver: array
  rows: 4
  columns: 8
  spacing_m: 0.0135
  row_spacing_m: 0.016
  frequency_hz: 10 GHz
  element_map: [    # chip and channel of each element, row by row
    [U1, 0], [U1, 1], [U2, 0], [U2, 1], [U3, 0], [U3, 1], [U4, 0], [U4, 1],
    [U1, 3], [U1, 2], [U2, 3], [U2, 2], [U3, 3], [U3, 2], [U4, 3], [U4, 2],
    [U5, 0], [U5, 1], [U6, 0], [U6, 1], [U7, 0], [U7, 1], [U8, 0], [U8, 1],
    [U5, 3], [U5, 2], [U6, 3], [U6, 2], [U7, 3], [U7, 2], [U8, 3], [U8, 2],
  ]
  chip_addresses: {U1: 0, U2: 1, U3: 2, U4: 3, U5: 0, U6: 1, U7: 2, U8: 3}
