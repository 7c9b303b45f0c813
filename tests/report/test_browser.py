import html
import json
import os
import re
import shutil
import subprocess

import pytest

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
# The report runs no script, so a page around it does the measuring.
MEASURE = """<script>onload = () => {
  const found = [...document.querySelectorAll("iframe")].map(({contentDocument: page, clientWidth}) => ({
    overflow: page.documentElement.scrollWidth - clientWidth,
    images: [...page.images].map(image => image.naturalWidth && image.clientWidth),
    verdict: page.querySelector(".verdict").innerText,
    verdictTop: page.querySelector(".verdict").getBoundingClientRect().top,
    strangers: page.querySelectorAll("script, marquee").length,
  }));
  document.body.textContent = JSON.stringify(found);
}</script>"""


@pytest.mark.skipif(BROWSER is None, reason="no Chromium")
def test_the_page_shows_whole_on_a_phone_and_a_desktop(full_result, tmp_path):
    warning = f"<marquee>応力</marquee> in /{'folder' * 40}"
    result = full_result(names=("$x$", "応力", "long_name_" * 9), status="unreliable", warnings=[warning])
    page = html.escape(result.report(tmp_path).read_text(encoding="utf-8"))
    frames = "".join(f'<iframe width="{width}" height="700" srcdoc="{page}"></iframe>' for width in (360, 1200))
    (wrapper := tmp_path / "frames.html").write_text(f'<meta charset="utf-8">{MEASURE}{frames}', encoding="utf-8")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    options = [*FLAGS.split(), "--disable-component-update", *as_root, f"--user-data-dir={tmp_path / 'profile'}"]
    shown = subprocess.run([BROWSER, *options, "--dump-dom", wrapper.as_uri()], capture_output=True, timeout=120)

    phone, desktop = json.loads(html.unescape(re.search("<body>(.*)</body>", shown.stdout.decode())[1]))
    for view in (phone, desktop):
        assert view["overflow"] <= 0 and view["strangers"] == 0
        assert len(view["images"]) == 8 and min(view["images"]) >= 300
        assert view["verdict"].startswith("Unreliable") and warning in view["verdict"] and view["verdictTop"] < 300
