"""The report's chapters: in which part each stands, and in what order they run."""

PARTS = {"paper": "Part I. The paper", "beyond": "Part II. Beyond the paper"}
PAPER_CHAPTERS = 6
# Two chapters run at once. The longest start first, and those that reuse another's results well after it.
ORDER = ("10", "01", "05", "03", "04", "02", "06", "07", "08", "14", "11", "09", "12", "13", "15")


def part_of(number: int | str) -> str:
    return "paper" if int(number) <= PAPER_CHAPTERS else "beyond"
