"""A flow cytometer's FCS file as a sheet, with a row for each event."""

import io
import math
import struct
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from mfabc_hpc.common.wording import quoted, shortened
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings.tables import not_compensated, table_reading
from mfabc_hpc.readers.tables.sheets import Row, Sheet, check_size
from mfabc_hpc.readers.tables.titles import is_time_title, words_of

_CLOCK_TITLE = "acquisition time"  # so that the instrument's clock is not taken for the time
_USUAL_BITS = {8, 16, 32}  # of integers, which are all that flowio unpacks
_DAMAGE = (ArithmeticError, EOFError, LookupError, TypeError, ValueError, struct.error)


def read_fcs(
    content: bytes, file: str, expected: Collection[str], findings: list[Finding]
) -> Sheet:
    """The events, on a linear scale by each channel's stated amplification and gain.

    A channel is titled by its name, such as FL1-A, or by its stain if that is `expected`.
    """
    try:
        import flowio
    except ModuleNotFoundError:
        raise InputError(
            f"{file}: is an FCS file, which needs flowio; run `pip install flowio`"
        ) from None
    try:
        data = flowio.FlowData(io.BytesIO(content), ignore_offset_error=True, only_text=True)
        check_size(file, data.event_count, data.event_count * data.channel_count)
        bits = [int(data.text[f"p{number}b"]) for number in sorted(data.channels)]
        if data.data_type.upper() == "I" and not _USUAL_BITS.issuperset(bits):
            data.events = _integers(content, data, bits)
        else:
            data = flowio.FlowData(io.BytesIO(content), ignore_offset_error=True)
        for channel in data.channels.values():
            if channel["pne"][0] > 0:  # the standard applies a gain only to a linear amplifier
                channel["png"] = 1.0
        events = data.as_array(preprocess=True)
    except flowio.exceptions.MultipleDataSetsError:
        raise InputError(f"{file}: holds several data sets; export each to a file") from None
    except (flowio.exceptions.FlowIOException, NotImplementedError, *_DAMAGE) as error:
        cause = shortened(str(error), 100)
        raise InputError(f"{file}: cannot be read as an FCS file ({cause})") from None
    if len(events) != data.event_count:
        raise InputError(f"{file}: has {len(events):,} of its {data.event_count:,} events")
    titles = _titles(data.pnn_labels, data.pns_labels, expected, file)
    findings.append(table_reading(file, "channels"))
    if _has_spillover(data.text):
        findings.append(not_compensated(file))

    def rows() -> Iterator[Row]:
        yield 0, list(titles)
        yield from enumerate(map(np.ndarray.tolist, events), 1)

    return Sheet(file, rows, width=len(titles), row_name="event")


def _titles(names: list[str], stains: list[str], expected: Collection[str], file: str) -> list[str]:
    wanted, titles = set(map(words_of, expected)), []
    for name, stain in zip(names, stains, strict=True):
        if not stain or words_of(stain) not in wanted or words_of(name) in wanted:
            titles.append(_CLOCK_TITLE if is_time_title(name) else name)
        elif stain in titles:  # as its area and its height may be, which are no replicates
            raise InputError(
                f"{file}: the channels {quoted(names[titles.index(stain)])} and {quoted(name)} "
                f"both have the stain {quoted(stain)}; name the channel in its place"
            )
        else:
            titles.append(stain)
    return titles


def _integers(content: bytes, data: Any, bits: list[int]) -> np.ndarray:
    """The events, where channels are of any whole number of bytes, as the 24 bits of some are."""
    if any(width % 8 or not 0 < width <= 56 for width in bits):
        raise ValueError(f"channels of {max(bits)} bits are not supported")
    start = data.header["data_start"] or int(data.text["begindata"])
    ends = np.cumsum(bits) // 8
    octets = np.frombuffer(content, np.uint8, data.event_count * ends[-1], start)
    channels = np.split(octets.reshape(data.event_count, ends[-1]), ends[:-1], axis=1)
    order = 1 if data.text["byteord"].startswith("1") else -1
    columns = []
    for own, number in zip(channels, sorted(data.channels), strict=True):
        values = own[:, ::order] @ 256 ** np.arange(own.shape[1])
        # The standard has the bits beyond a channel's range ignored.
        columns.append(values % 2 ** math.ceil(math.log2(data.channels[number]["pnr"])))
    return np.column_stack(columns)


def _has_spillover(keywords: dict[str, str]) -> bool:
    """Whether its matrix, which follows a size and the channels' names, is more than diagonal."""
    size, *entries = (keywords.get("spillover") or keywords.get("spill") or "0").split(",")
    try:
        return sum(float(each) != 0 for each in entries[int(size) :]) > int(size)
    except ValueError:
        return True
