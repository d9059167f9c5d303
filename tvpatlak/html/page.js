// A figure opens at full size, by a click or from the keyboard.
const dialog = document.querySelector("dialog.enlarged");
for (const image of document.querySelectorAll("figure img")) {
  dialog.onclick = () => dialog.close();
  const open = () => {
    dialog.querySelector("div").replaceChildren(Object.assign(new Image(), { src: image.src, alt: image.alt }));
    dialog.showModal();
  };
  Object.assign(image, { className: "opens", tabIndex: 0, role: "button", title: "Enlarge", onclick: open });
  image.onkeydown = event => {
    if (event.key != "Enter" && event.key != " ") return;
    event.preventDefault();
    open();
  };
}

// While a wide table scrolls, as many labels of its rows stay in view as leave room for the numbers. It comes to rest
// only where a column begins, since a number that has lost its first digit would still look whole.
function pinLabels(table) {
  const box = table.parentNode, headings = [...table.rows[0].cells];
  box.querySelector(".spacer")?.remove();
  box.classList.remove("snaps");
  for (const cell of table.querySelectorAll(".pinned")) cell.classList.remove("pinned");
  if (box.scrollWidth <= box.clientWidth + 1) return;
  box.tabIndex = 0;
  const starts = headings.map(heading => heading.getBoundingClientRect().left - table.getBoundingClientRect().left);
  let count = 0;
  while (!headings[count].matches(".number") && starts[count + 1] <= 0.6 * box.clientWidth) count++;
  for (const { cells } of table.rows) {
    for (let column = 0; column < count; column++) {
      // The first cell of a group spans several rows, so those after it lack that cell.
      const cell = cells[column - (cells[0].rowSpan > 1 || cells[cells.length - 1].colSpan > 1 ? 0 : headings.length - cells.length)];
      cell?.classList.add("pinned");
      cell?.style.setProperty("left", `${Math.floor(starts[column])}px`);
    }
  }
  const lastStop = starts.find(start => start - starts[count] >= box.scrollWidth - box.clientWidth) ?? starts.at(-1);
  const spacer = Object.assign(document.createElement("div"), { className: "spacer" });
  spacer.style.width = `${Math.floor(lastStop - starts[count]) + box.clientWidth}px`;
  box.append(spacer);
  box.style.scrollPaddingLeft = `${starts[count]}px`;
  box.classList.add("snaps");
}
const pinAll = () => document.querySelectorAll(".scroll > table").forEach(pinLabels);
pinAll();
let width = innerWidth; // a phone also resizes when its address bar hides
addEventListener("resize", () => width != (width = innerWidth) && pinAll());
