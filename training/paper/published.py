"""The medians in Figures 2 and 3 of Feik, Pinson and Paccagnan (2026), to four digits."""

from io import StringIO

import pandas as pd

_NOISE = """\
method,noise,prediction_error,parameter_error,calibration
sub,0,0.05213,0.3433,0.2096
sub,0.01,0.05301,0.3437,0.2097
sub,0.05,0.07397,0.3455,0.2097
sub,0.1,0.1071,0.3479,0.2093
sub,0.3,0.2206,0.3716,0.2016
sub,0.5,0.3265,0.4215,0.1872
sub,0.7,0.428,0.4889,0.1654
sub,0.9,0.5097,0.5529,0.1376
sub,1,0.5483,0.5781,0.123
vi,0,1.394e-05,0.3041,0.6156
vi,0.01,0.01984,0.8945,0.02083
vi,0.05,1.923,1.011,2.14e-09
vi,0.1,1.925,1.012,1.059e-09
vi,0.3,1.928,1.013,-3.554e-09
vi,0.5,1.928,1.013,-7.024e-10
vi,0.7,1.928,1.013,-9.95e-11
vi,0.9,1.928,1.013,-1.208e-11
vi,1,1.928,1.013,-1.22e-11
"""
_SAMPLES = """\
method,noise,samples,prediction_error
sub,0,2,0.2993
sub,0,5,0.05294
sub,0,10,0.0305
sub,0,20,0.02487
sub,0,30,0.02065
vi,0,2,0.1487
vi,0,5,0.007551
vi,0,10,0.0002018
vi,0,20,1.799e-05
vi,0,30,2.522e-06
sub,0.5,2,0.923
sub,0.5,5,0.5815
sub,0.5,10,0.4327
sub,0.5,20,0.3585
sub,0.5,30,0.3334
vi,0.5,2,1.297
vi,0.5,5,1.928
vi,0.5,10,1.932
vi,0.5,20,1.932
vi,0.5,30,1.932
"""

NOISE, SAMPLES = (pd.read_csv(StringIO(text)) for text in (_NOISE, _SAMPLES))
