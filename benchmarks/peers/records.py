"""The committed results: a CSV file for each sampler, under comments that give the method."""

import csv
from pathlib import Path

RESULTS = Path(__file__).parent / "results"
TEXT = ("problem", "version", "source", "kind")  # every other column is a number


def _split(path):
    lines = path.read_text(encoding="utf-8").splitlines()
    comments = [line for line in lines if line.startswith("#")]
    return comments, csv.DictReader(lines[len(comments) :])


def read(sampler, folder=RESULTS):
    """The sampler's rows, less their empty cells."""
    return [
        {key: cell if key in TEXT else float(cell) for key, cell in row.items() if cell}
        for row in _split(folder / f"{sampler}.csv")[1]
    ]


def write(sampler, rows, folder=RESULTS):
    """Replace the rows of the problems that `rows` cover, and keep the rest as they are."""
    path = folder / f"{sampler}.csv"
    comments, reader = _split(path)
    old, new = {}, {}
    for row in reader:
        old.setdefault(row["problem"], []).append(row)
    for row in rows:
        cells = {key: f"{x:.7g}" if isinstance(x, float) else x for key, x in row.items()}
        new.setdefault(row["problem"], []).append(cells | {"source": "run"})
    part = path.with_suffix(".part")
    with part.open("w", encoding="utf-8", newline="") as file:
        file.writelines(f"{line}\n" for line in comments)
        writer = csv.DictWriter(file, reader.fieldnames, extrasaction="ignore", lineterminator="\n")
        writer.writeheader()
        writer.writerows(row for group in (old | new).values() for row in group)
    part.replace(path)
