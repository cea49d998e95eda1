"""The ADALM-Pluto, through pyadi-iio and libiio 0.x."""
