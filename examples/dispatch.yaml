# Economic dispatch of six made-up power stations, which a spreadsheet holds.
total: 1100
agents: dispatch.csv
