id: second
operation: readout_characterization
parameters:
  delay: 100
  nshots: 300
targets:
- 2
- 1
update: true
