"""What the children of test_children.py run."""

import os
import sys
import threading
from pathlib import Path


def describe(lifeline):
    print(len(lifeline.instructions), os.path.samestat(os.fstat(0), Path(os.devnull).stat()))
    print("γ", sys.path[-1], file=sys.stderr)


def count_messages(lifeline):
    print([len(lifeline.messages.get()) for _ in range(3)])


def fail(lifeline):
    threading.Thread(target=threading.Event().wait).start()
    raise ValueError("on purpose")


def tidy_up(lifeline):
    leaving = threading.Event()
    lifeline.leave = leaving.set
    note = Path(lifeline.instructions.decode())
    note.write_text("ready")
    leaving.wait()
    print("nobody may be reading this")
    note.write_text("tidy")


def never_leave(lifeline):
    lifeline.leave = lambda: None
    sys.modules["airmean.system.children"].LEAVING_S = 0.5
    Path(lifeline.instructions.decode()).write_text("ready")
    threading.Event().wait()
