"""The product as people meet it: installed from a package, read in a browser, and opened in JupyterLab."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
import urllib.request
import warnings
from contextlib import contextmanager, suppress

import nibabel as nib
import numpy as np
import pytest

import tvpatlak
from tvpatlak.simulation.protocol import FRAMES, PLASMA
from tvpatlak.simulation.volumes import ImagedBody

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", params=["wheel", "git"])
def installed(request, root, tmp_path_factory):
    """A folder outside the checkout, with a fresh environment that holds only the package and what it declares."""
    folder = tmp_path_factory.mktemp(request.param)
    subprocess.run([sys.executable, "-m", "venv", folder / "env"], check=True)
    source = f"git+{root.as_uri()}"
    if request.param == "wheel":
        subprocess.run([sys.executable, "-m", "build", "--outdir", folder, root], check=True)
        (source,) = folder.glob("*.whl")
    pip = [folder / "env/bin/pip", "install", "--quiet", "--no-compile", "--constraint", root / "requirements.txt"]
    subprocess.run([*pip, source], check=True)
    yield folder
    shutil.rmtree(folder)


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    assert path, "Install Chromium, as .ci/run does."
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


def check_page(browser, path):
    tab, requests = browser.new_page(viewport={"width": 390, "height": 800}), []
    tab.on("request", lambda request: requests.append(request.url))
    tab.goto(path.as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert path.stat().st_size < 10e6
    assert not re.findall(r"\$|\\[a-z]{2,}|\]\(#|\bnan\b", tab.inner_text("body"))
    assert tab.evaluate("document.images.length") > 0
    assert tab.evaluate("[...document.images].every(image => image.naturalWidth > 0 && image.alt)")
    links = "[...document.querySelectorAll('a')].map(a => a.getAttribute('href'))"
    broken = (
        f"{links}.filter(h => !/^(https:|data:|[.][.][/]|figures[/]|group_|sub-|(benchmark|index)[.]html$)/.test(h) && "
        f"!document.getElementById(h.slice(1)))"
    )
    assert tab.evaluate(broken) == []
    assert tab.evaluate("document.documentElement.scrollWidth") <= 390
    assert tab.locator("pre:visible").evaluate_all("all => all.every(one => one.scrollWidth <= one.clientWidth + 1)")
    assert tab.locator("figure img:not(.opens)").count() == 0
    return tab


def test_the_installed_quick_report(installed, browser):
    subprocess.run([installed / "env/bin/tvpatlak", "report", "--quick"], cwd=installed, check=True)
    assert check_page(browser, installed / "reports/index.html").locator(".verdict").count() == 11


def test_the_installed_experiment_of_the_readme(installed, browser, root):
    blocks = dict(re.findall(r"```(python|yaml)\n(.*?)```", (root / "README.md").read_text(), flags=re.DOTALL))
    (installed / "mine.py").write_text(blocks["python"])
    (installed / "mine.yaml").write_text(blocks["yaml"])
    words = [installed / "env/bin/tvpatlak", "experiment", "-f", "mine.yaml", "--out", "mine"]
    subprocess.run(words, cwd=installed, check=True)
    tab = check_page(browser, installed / "mine/index.html")
    assert "def mine(scan, h)" in tab.inner_text("main")
    tab.set_viewport_size({"width": 657, "height": 1000})  # an A4 sheet within its margins
    tab.emulate_media(media="print")
    assert tab.evaluate("document.documentElement.scrollWidth") <= 657


def test_the_installed_example_and_its_quality_report(installed, browser):
    for words in ("example demo", "bids demo maps participant", "bids demo maps group"):
        subprocess.run([installed / "env/bin/tvpatlak", *words.split()], cwd=installed, check=True)
    tab = check_page(browser, installed / "maps/index.html")
    report = check_page(browser, installed / "maps" / tab.get_attribute("td a", "href"))
    assert report.inner_text("#verdict").startswith("This map can be used. The scan passed its checks.")
    report.get_by_text("All scans of this study").click()
    report.wait_for_url((installed / "maps/index.html").as_uri())


def test_the_published_benchmark(root, browser):
    tab = check_page(browser, root / "reports/benchmark.html")
    assert "scikit-image" in tab.inner_text("#summary")
    tab.get_by_text("Back to the report").click()
    tab.wait_for_url((root / "reports/index.html").as_uri())


def test_the_published_report(root, browser):
    tab = check_page(browser, root / "reports/index.html")
    assert tab.evaluate("document.fonts.ready.then(fonts => [...fonts].map(font => font.status))") == ["loaded"]
    assert "realizations=100" in tab.inner_text("footer")
    assert (root / "reports" / tab.get_attribute("#software a[href$='.html']", "href")).is_file()
    for name in tab.evaluate("[...document.querySelectorAll('[data-file]')].map(item => item.dataset.file)"):
        assert (root / "reports" / name).is_file()


def test_the_published_report_on_a_phone(root, browser):
    tab = check_page(browser, root / "reports/index.html")
    tab.keyboard.press("Tab")
    tab.keyboard.press("Enter")
    assert tab.evaluate("document.activeElement.id") == "content"

    figure = tab.locator("#summary figure img")
    figure.press("Enter")
    assert tab.locator("dialog img").bounding_box()["width"] > 2 * figure.bounding_box()["width"]
    tab.get_by_role("button", name="Close", exact=True).click()
    assert not tab.locator("dialog").is_visible()

    cut = "boxes => boxes.filter(box => box.scrollWidth > box.clientWidth + 1).map(box => box.parentNode.id)"
    assert tab.locator(".equation .scroll").evaluate_all(cut) == []

    table = tab.locator("#tab-errors .scroll")
    label = table.get_by_text("TV-Patlak").first
    before = label.bounding_box()["x"]
    half_hidden = """box => {
        const edge = [...box.querySelectorAll('thead .pinned')].at(-1).getBoundingClientRect().right;
        const sides = [...box.querySelectorAll('td.number')].map(cell => cell.getBoundingClientRect());
        return sides.filter(({ left, right }) => left < edge - 2 && right > edge + 2).length;
    }"""
    for distance in (70, 150, 5000):
        assert table.evaluate(f"box => {{ box.scrollLeft = {distance}; return box.scrollLeft }}") > 0
        assert label.bounding_box()["x"] == pytest.approx(before, abs=1)
        assert table.evaluate(half_hidden) == 0

    tab.locator("#references").scroll_into_view_if_needed()
    tab.locator(".to-contents").click()
    tab.wait_for_function("Math.abs(document.querySelector('nav').getBoundingClientRect().top) < 50")


def test_the_slider_of_the_published_report(root, browser):
    tab = check_page(browser, root / "reports/index.html")
    figure = tab.locator("#fig-strengths")
    before = figure.locator("img").get_attribute("src"), figure.locator("output").inner_text()
    figure.locator("input").press("End")
    assert figure.locator("img").get_attribute("src") != before[0]
    assert float(figure.locator("output").inner_text().split("=")[1]) > float(before[1].split("=")[1])
    tab.emulate_media(media="print")
    assert figure.locator("img").is_visible()
    assert not figure.locator("input").is_visible()


@contextmanager
def jupyterlab(words, folder, browser, workspaces):
    """A function that opens a notebook in the JupyterLab that this command starts."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    options = (
        f"--no-browser --allow-root --ip 127.0.0.1 --port {port} --IdentityProvider.token=t --expose-app-in-browser "
        f"--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate --LabApp.workspaces_dir={workspaces}"
    )
    server = subprocess.Popen(words(options), cwd=folder, start_new_session=True)
    tab = browser.new_page(viewport={"width": 1200, "height": 20000})
    tab.set_default_timeout(400_000)
    tab.on("dialog", lambda dialog: dialog.accept())

    def opened(name, heading):
        tab.goto(f"http://127.0.0.1:{port}/{name and f'lab/tree/{name}'}?token=t")
        tab.wait_for_selector(f".jp-Notebook .jp-MarkdownCell h1:has-text('{heading}'):visible")
        tab.wait_for_function("jupyterapp.shell.currentWidget?.sessionContext?.kernelDisplayStatus == 'idle'")
        return tab

    try:
        for _ in range(600):
            with suppress(OSError):
                urllib.request.urlopen(f"http://127.0.0.1:{port}/api", timeout=5).close()
                break
            assert server.poll() is None
            time.sleep(0.5)
        yield opened
    finally:
        tab.close()
        os.killpg(server.pid, signal.SIGTERM)
        with suppress(subprocess.TimeoutExpired):
            server.wait(20)
        with suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGKILL)


def edit_run_and_save(tab, changes, new_cell=""):
    """Returns the text of any errors, and of all that went to standard error."""
    return tab.evaluate(
        """async ([changes, source]) => {
            const notebook = jupyterapp.shell.currentWidget, shared = notebook.model.sharedModel;
            for (const [old, now] of Object.entries(changes)) {
                const cell = shared.cells.find(one => one.cell_type == 'code' && one.source.includes(old));
                cell.source = cell.source.replace(old, now);
            }
            if (source) shared.addCell({cell_type: 'code', source, metadata: {trusted: true}});
            await jupyterapp.commands.execute('notebook:run-all-cells');
            await notebook.context.save();
            const outputs = shared.cells.flatMap(cell => cell.outputs ?? []);
            return outputs.filter(one => one.name == 'stderr' || one.traceback).map(one =>
            `${one.traceback ?? one.text}`);
        }""",
        [changes, new_cell],
    )


def test_exploring_in_jupyterlab_breaks_no_command(root, browser, tmp_path):
    subprocess.run(["make", ".venv/with-lab"], cwd=root, check=True)
    clone = tmp_path / "clone"
    ignored = shutil.ignore_patterns(".venv", ".git", "reports", "work", ".*_cache")
    shutil.copytree(root, clone, ignore=ignored)
    (clone / ".venv").symlink_to(sys.prefix)
    for words in ("init -q", "add -A"):
        subprocess.run(["git", *words.split()], cwd=clone, check=True)
    make = ["env", f"PYTHONPATH={clone}", "make", "--assume-old=.venv/with-lab", "--assume-old=.venv/with-base"]
    tried = {'methods = ["patlak", ': 'methods = [my_method, "patlak", ', "realizations = 20": "realizations = 8"}

    with jupyterlab(lambda options: [*make, "lab", f"ARGS={options}"], clone, browser, tmp_path / "a") as opened:
        assert edit_run_and_save(opened("", "Experiment"), tried) == []
        opened("experiment.py", "Experiment").wait_for_selector(".jp-OutputArea td:has-text('my_method')")  # reloaded
        tab = opened("06_lcurve.py", "L-curve")
        assert edit_run_and_save(tab, {"quick = False": "quick = True"}) == []
        first = tab.wait_for_selector(".widget-html img").get_attribute("src")
        assert tab.locator(".widget-slider").count() == 1
        tab.locator(".widget-slider .widget-readout").fill("0.5")
        tab.keyboard.press("Enter")
        assert tab.wait_for_selector(".widget-html img[alt*='α = 0.5']").get_attribute("src") != first
        (error,) = edit_run_and_save(opened("01_phantom.py", ""), {'phantom_slice = "auto"': "phantom_slice = -1"})
        assert error.startswith("InputError: phantom_slice is '-1'")
        broken = {"    return gaussian_filter(scan.patlak, sigma) /": "    return scan.missing /"}
        (error,) = edit_run_and_save(opened("experiment.py", "Experiment"), broken)
        assert "return scan.missing /" in error
    assert subprocess.check_output(["git", "diff", "--stat"], cwd=clone) == b""
    assert subprocess.check_output(["git", "ls-files", "--others", "--exclude-standard"], cwd=clone) == b""

    with jupyterlab(lambda own: [*make, "lab", f"ARGS=notebooks {own}"], clone, browser, tmp_path / "b") as opened:
        assert edit_run_and_save(opened("", "Experiment"), tried) == []
        assert edit_run_and_save(opened("scan.py", "A scan"), {}, 'scan.save("maps")  # Subject 17') == []
    assert "Subject 17" in (clone / "notebooks/scan.py").read_text()
    subprocess.run([*make, "report", "ARGS=--quick --out look"], cwd=clone, check=True)
    commands = (
        "experiment -p realizations 2 --out mine",
        "example demo",
        "fit demo/sub-01/pet/sub-01_pet.nii.gz --out maps",
    )
    for words in commands:
        subprocess.run([sys.executable, "-m", "tvpatlak", *words.split()], cwd=clone, check=True)
    assert "my_method" not in (clone / "mine/tables/experiment.csv").read_text()
    assert "Subject 17" not in next(clone.glob("maps/*.html")).read_text()


def test_the_slice_viewer_by_mouse_and_keyboard(browser, command, tmp_path):
    command("example", tmp_path / "demo")
    labels = tmp_path / "demo/derivatives/truth/sub-01/pet/sub-01_dseg.nii.gz"
    command("fit", tmp_path / "demo/sub-01/pet/sub-01_pet.nii.gz", "--labels", labels, "--out", tmp_path)
    tab = check_page(browser, next(tmp_path.glob("*report.html")))
    tab.set_viewport_size({"width": 1000, "height": 800})
    axial, seen = tab.locator(".viewer canvas").first, set()

    def state():
        picture = axial.evaluate("canvas => canvas.toDataURL()")
        assert picture not in seen
        seen.add(picture)
        return [int(n) for n in re.findall(r"\d+", tab.inner_text(".viewer output").partition("(")[0])]

    axial.wait_for()
    x, y, z = state()
    axial.click(position={"x": 80, "y": 100})
    left, front, same = state()
    assert (left < x, front > y, same) == (True, True, z)
    assert re.search(r"0\.0[123]\d\d/min, in \w", tab.inner_text(".viewer output"))
    tab.mouse.wheel(0, 100)
    tab.wait_for_timeout(300)
    assert state()[2] == z - 1
    tab.keyboard.press("PageUp")
    assert state()[2] == z + 4
    for key in "13456":
        tab.keyboard.press(key)
        state()
    tab.get_by_label("Result").check()
    state()
    tab.emulate_media(media="print")
    assert axial.is_visible()
    assert not tab.get_by_label("Axial position").is_visible()


def test_the_viewer_jumps_to_a_focus_whatever_the_orientation(browser, tmp_path):
    (scan,) = ImagedBody(2, 4.0).scans()
    affine = np.array([[0, -4, 0, 90], [0, 0, 4, 0], [-4, 0, 0, 7], [0, 0, 0, 1.0]])
    known = {name: value for name, value in scan.known.items() if name != "spacing"}
    with pytest.warns(UserWarning, match="Give refit=True"):
        result = tvpatlak.fit(nib.Nifti1Image(scan.volume, affine), **known, refit=False)
    result.save(tmp_path)
    tab = check_page(browser, next(tmp_path.glob("*report.html")))
    assert tab.locator(".foci button").count() == len(result.foci) > 1
    for button, focus in zip(tab.locator(".foci button").all()[:3], result.foci, strict=False):
        button.click()
        shown = float(re.search(r"([\d.]+)/min", tab.inner_text(".viewer output"))[1])
        assert shown == pytest.approx(result.ki[focus.voxel], abs=6e-5)
        assert f"At voxel {', '.join(map(str, focus.voxel))} (" in tab.inner_text(".viewer output")


@pytest.mark.parametrize("shape", [(30, 24, 20), (130, 120, 110)], ids=["whole", "thinned"])
def test_the_viewer_agrees_with_the_file_of_a_padded_image_that_is_not_ras(browser, tmp_path, shape):
    rng, frames = np.random.default_rng(0), FRAMES[-4:]
    mask = np.pad(np.ones(shape, dtype=bool), [(9, 3), (4, 12), (7, 2)])
    ki = rng.uniform(0.01, 0.03, mask.shape) * np.where(
        rng.random(mask.shape) < 0.004, 9, 1
    )  # some lie above the scale
    ki[9, 12:20, 13:21] = 0.2
    image = (ki[..., None] * PLASMA.convolved(frames) + 0.5 * PLASMA.means(frames)).astype(np.float32)
    affine = np.array([[0, -2, 0, 90], [0, 0, 3, -40], [-2.5, 0, 0, 7], [0, 0, 0, 1]])
    known = {"frames": (frames.start, frames.duration), "blood": (PLASMA.time, PLASMA.activity), "mask": mask}
    with warnings.catch_warnings(action="ignore"):
        result = tvpatlak.fit(nib.Nifti1Image(image, affine), **known, method="patlak", motion="off")
    saved = nib.load(result.save(tmp_path)).get_fdata()
    tab = browser.new_page(viewport={"width": 1000, "height": 800})
    tab.goto(next(tmp_path.glob("*report.html")).as_uri())
    assert ("one voxel in 2" in tab.inner_text(".viewer .keys")) == (shape[0] > 100)

    def at(plane, across, down):
        box = plane.locator("canvas").bounding_box()
        plane.locator("canvas").click(position={"x": across * box["width"], "y": down * box["height"]})
        numbers = [float(one) for one in re.findall(r"-?[\d.]+", tab.inner_text(".viewer output"))]
        voxel = tuple(map(int, numbers[:3]))
        assert numbers[3:6] == pytest.approx(nib.affines.apply_affine(affine, voxel), abs=0.51)
        assert numbers[6] == pytest.approx(saved[voxel], abs=5e-5, rel=1e-3)
        return np.array(numbers[3:6])

    towards = dict(zip("RASLPI", np.vstack([np.eye(3), -np.eye(3)]), strict=True))
    for plane in tab.locator(".viewer .plane").all():
        middle = at(plane, 0.5, 0.5)
        for side, place in {"left": (0.2, 0.5), "right": (0.8, 0.5), "top": (0.5, 0.2), "bottom": (0.5, 0.8)}.items():
            assert (at(plane, *place) - middle) @ towards[plane.locator(f".{side}").inner_text()] > 5
    assert tab.locator(".viewer .plane .left").all_inner_texts() == ["L", "L", "A"]  # as in the figure above it
    if shape[0] < 100:
        tab.get_by_label("Axial position").fill(str(shape[0] + 1))
        assert at(tab.locator(".viewer .plane").first, 0.5, 0.5)[2] == pytest.approx(7 - 2.5 * 9, abs=0.51)
        assert "0.2000/min" in tab.inner_text(".viewer output")
