format: 1
name: dcdc
A:
- [1.0, 0.0075]
- [-0.143, 0.996]
B:
- [4.798]
- [0.115]
Q:
- [1.0, 0.0]
- [0.0, 10.0]
R:
- [1.0]
noise:
  law: gaussian
  covariance:
  - [0.0064, 0.0]
  - [0.0, 0.0064]
  mean: [0.0, 0.0]
  matrix:
  - [1.0, 0.0]
  - [0.0, 1.0]
constraints:
- q: [1.0, 0.0]
  epsilon: 0.279
  delta: 0.087
  name: current
states: [current, voltage]
inputs: [duty]
