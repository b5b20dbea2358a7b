"""USRPs of the B200 series, on SoapySDR.

`library`, `address`, `device` and `mute` import no numpy or pydantic, so that the guard process starts fast.
"""
