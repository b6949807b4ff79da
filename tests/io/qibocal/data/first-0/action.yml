id: first
operation: single_shot_classification
parameters:
  nshots: 300
targets:
- 2
- 1
update: true
