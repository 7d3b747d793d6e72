"""The statistical model: the spatial field, and the signal that a sensor sees in each state.

It works on arrays, and reads no files. "The paper" is Sheng, Xiang, Nevat and Neufeld, "Binary
Spatial Random Field Reconstruction from Non-Gaussian Inhomogeneous Time-series Observations"
(arXiv:2204.03343).

Reading any `deployment.toml` imports these classes. So their modules say `import scipy`, whose
sub-packages then load at first use, and a command that computes nothing does not wait for them.
"""
