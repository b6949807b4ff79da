id: third
operation: readout_mitigation_matrix
parameters:
  nshots: 20000
targets:
- - 2
  - 0
- - 0
  - 3
  - 1
- - 4
update: true
