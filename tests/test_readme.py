import re
from pathlib import Path


def test_the_example_gives_two_estimates_of_one_mean(capsys):
    readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1], {})
    lines = capsys.readouterr().out.splitlines()
    (first, se, *_), (second, *_) = (map(float, lines[row].split()) for row in (2, 5))
    assert abs(first - second) < 2 * se < 1
