"""GNU Radio's Pluto sink and source, set up as its Companion does. It runs in GNU Radio's Python.

The arguments are the two URIs, the sample rate, the kind of filter, whether the sink is cyclic, and
the file for what the source hears.
"""

import os
import sys
from pathlib import Path

from gnuradio import analog, blocks, gr, iio

sink_uri, source_uri, rate, filter_source, cyclic, path = sys.argv[1:]
assert all(uri.startswith("ip:127.0.0.1:") for uri in (sink_uri, source_uri))
rate_hz, block = int(rate), 32768

sink = iio.fmcomms2_sink_fc32(sink_uri, [True, True], block, cyclic == "True")
sink.set_len_tag_key("")
sink.set_bandwidth(20_000_000)
sink.set_frequency(868_000_000)
sink.set_samplerate(rate_hz)
sink.set_attenuation(0, 12.0)
sink.set_filter_params(filter_source, "", rate_hz / 4, rate_hz / 3)

source = iio.fmcomms2_source_fc32(source_uri, [True, True], block)
source.set_len_tag_key("packet_len")
source.set_frequency(868_020_000)
source.set_samplerate(rate_hz)
source.set_gain_mode(0, "manual")
source.set_gain(0, 50)
source.set_quadrature(True)
source.set_rfdc(True)
source.set_bbdc(True)
source.set_filter_params(filter_source, "", rate_hz / 4, rate_hz / 3)

# A cyclic sink needs whole periods in its block. A stream must do without.
cycles = 1 / 8 if cyclic == "True" else 0.123456
tone, heard = analog.sig_source_c(1, analog.GR_COS_WAVE, cycles, 0.5), blocks.vector_sink_c()
sending, listening = gr.top_block(), gr.top_block()
sending.connect(tone, sink)
listening.connect(source, blocks.head(gr.sizeof_gr_complex, 16 * block), heard)
sending.start()
input()  # The test says when the tone is on the air.
listening.run()
with Path(path).open("w") as file:
    file.writelines(f"{sample.real} {sample.imag}\n" for sample in heard.data()[-4 * block :])
os._exit(0)
