"""Workbooks, arrays and archives, each written by the library that users have."""

import gzip
import io
import itertools
import zipfile
from contextlib import suppress

import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse

from airmean import InputError, ReadOptions, read_gains, read_values
from airmean.files.reading.source import MAX_TABLE_BYTES
from tests.files.reading.samples import GAIN_DB, LINKS, NUMBERED, VALUES, assert_clean


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in [["Bench of 3 March"], [], *rows]:
            sheet.append([None, *row])
    book.save(content)
    return content.getvalue()


def written(write, *arguments, **options):
    content = io.BytesIO()
    write(content, *arguments, **options)
    return content.getvalue()


def test_one_workbook_can_hold_both_gains_and_values(save):
    content = workbook(
        Gains=[("From", "To", "RSSI"), *LINKS], Values=[("node", "value"), *VALUES.items()]
    )
    assert_clean(read_gains(save(content, "lab.xlsx")))
    assert read_values(save(content, "misnamed.csv")) == VALUES


def test_a_choice_of_sheets_is_the_users(save):
    path = save(workbook(Monday=LINKS[:2], Tuesday=LINKS), "lab.xlsx")
    with pytest.raises(InputError, match="Monday, Tuesday; choose one with --sheet"):
        read_gains(path)
    assert_clean(read_gains(path, ReadOptions(sheet="Tuesday")))


def test_matrices_from_numpy_and_matlab(save):
    assert_clean(read_gains(save(written(np.save, GAIN_DB), "beta.npy")), NUMBERED)
    variables = {"noise": -90, "beta": 10 ** (GAIN_DB / 10)}
    path = save(written(scipy.io.savemat, variables, do_compression=True), "lab.mat")
    with pytest.raises(InputError, match="--gain-unit linear"):
        read_gains(path)
    assert_clean(read_gains(path, ReadOptions(gain_unit="linear")), NUMBERED)


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csc_array])
def test_no_damaged_byte_of_a_mat_file_crashes_scipy(save, layout):
    linear = layout(np.nan_to_num(10 ** (GAIN_DB / 10)))
    whole, options = written(scipy.io.savemat, {"g": linear}), ReadOptions(gain_unit="linear")
    assert_clean(read_gains(save(whole, "lab.mat"), options), NUMBERED)
    for at, byte in itertools.product(range(124, len(whole)), (0, 8, 14, 127, 255)):
        with suppress(InputError):
            read_gains(save(whole[:at] + bytes([byte]) + whole[at + 1 :], "lab.mat"), options)


@pytest.mark.parametrize(
    ("array", "complaint"),
    [
        (np.ones((2, 3)), r"shape \(2, 3\)"),
        (np.ones((2, 2), complex), "complex numbers"),
        (np.full((2, 2), None), "cannot be read"),  # It would have to be unpickled.
    ],
)
def test_other_arrays_are_refused(save, array, complaint):
    with pytest.raises(InputError, match=complaint):
        read_gains(save(written(np.save, array), "beta.npy"))


def test_a_small_file_that_unpacks_past_the_limit_is_refused(save):
    megabytes = MAX_TABLE_BYTES // 2**20 + 1
    with pytest.raises(InputError, match="over the limit of 128 MB, unpacked"):
        read_gains(save(gzip.compress(bytes(2**20)) * megabytes, "trace.k7.gz"))

    path = save(b"", "lab.xlsx")
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("xl/worksheets/sheet1.xml", "w") as sheet,
    ):
        for _ in range(megabytes):
            sheet.write(bytes(2**20))
    with pytest.raises(InputError, match="over the limit of 128 MB, unpacked"):
        read_gains(path)
