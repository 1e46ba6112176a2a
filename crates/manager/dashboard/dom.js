// Builds the page. Text only ever becomes text nodes, so no name can be markup.

/** @typedef {Node | string | null | undefined | false} Child */
/** @typedef {Record<string, string | number | boolean | null | undefined | ((event: never) => unknown)>} Attributes */

const PAGE = 25;

/** How many entries each long list shows, by its id. @type {Map<string, number>} */
const shown = new Map();

/**
 * @template {Element} T
 * @param {T} element
 * @param {Attributes} attributes A function is a listener.
 * @param {(Child | Child[])[]} children
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, /** @type {EventListener} */ (value));
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : String(value));
  }
  for (const child of children.flat()) if (child) element.append(child);
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag
 * @param {Attributes} attributes
 * @param {...(Child | Child[])} children
 */
export function html(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

/** @type {(tag: string, attributes: Attributes, ...children: (Child | Child[])[]) => SVGElement} */
export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Asks for the view to be drawn again. The element with the focus keeps it, by its id. */
export function redraw() {
  document.dispatchEvent(new Event("redraw"));
}

/** @type {(change: () => unknown) => () => void} */
export const thenRedraw = (change) => () => {
  change();
  redraw();
};

/** A sentence in which `this` is a command. @param {string} text */
export function prose(text) {
  return text.split("`").map((part, place) => (place % 2 ? html("code", {}, part) : part));
}

/** @param {string} text */
export const empty = (text) => html("div", { class: "card empty" }, prose(text));

/** @param {string[]} lines */
export const notes = (lines) => lines.map((line) => html("p", { class: "faint" }, prose(line)));

/** @param {string} state */
export const badge = (state) => html("span", { class: `badge ${state}` }, state);

/** @param {([string, string] | false | null)[]} entries Each a label and its value. */
export function figures(entries) {
  const card = (/** @type {[string, string]} */ [label, value]) =>
    html("div", { class: "card" }, html("span", { class: "faint" }, label), html("strong", {}, value));
  return html(
    "div",
    { class: "figures" },
    entries.map((entry) => entry && card(entry)),
  );
}

/**
 * The first entries of a long list, and a button for more.
 * @template T
 * @param {string} id
 * @param {T[]} entries
 * @returns {[T[], Child]}
 */
export function paged(id, entries, first = PAGE) {
  const most = shown.get(id) ?? first;
  const click = thenRedraw(() => shown.set(id, most * 4));
  const left = entries.length - most;
  // It stays once all are shown, so that the keyboard keeps its place.
  const button =
    left > 0
      ? html("button", { id: `${id}-more`, click }, `Show more (${left.toLocaleString("en")} left)`)
      : html("button", { id: `${id}-more`, click: thenRedraw(() => shown.delete(id)) }, "Show fewer");
  return [entries.slice(0, most), entries.length > first && html("p", {}, button)];
}

/**
 * Nothing, if there are no entries.
 * @template T
 * @param {string} id
 * @param {string[]} headings
 * @param {T[]} entries
 * @param {(entry: T, place: number) => (Child | Child[])[]} cells
 */
export function table(id, headings, entries, cells, first = PAGE) {
  const [rows, more] = paged(id, entries, first);
  const head = html(
    "tr",
    {},
    headings.map((heading) => html("th", { scope: "col" }, heading)),
  );
  const body = rows.map((entry, place) =>
    html(
      "tr",
      {},
      cells(entry, place).map((cell) => html("td", {}, cell)),
    ),
  );
  const whole = html(
    "table",
    { id, class: headings[0] === "#" && "numbered" },
    html("thead", {}, head),
    html("tbody", {}, body),
  );
  return rows.length > 0 && html("div", {}, html("div", { class: "card scroll" }, whole), more);
}

/**
 * @param {string} id
 * @param {string} label
 * @param {[string, string][]} options Each a value and its text.
 * @param {string} value
 * @param {(value: string) => void} choose
 */
export function choice(id, label, options, value, choose) {
  const items = options.map(([own, text]) => html("option", { value: own, selected: own === value }, text));
  const select = html("select", { id }, items);
  select.addEventListener(
    "change",
    thenRedraw(() => choose(select.value)),
  );
  return html("label", {}, label, select);
}

/** @type {(id: string, label: string, value: string, type: (value: string) => void) => HTMLElement} */
export const search = (id, label, value, type) => {
  const input = html("input", { id, type: "search", value });
  input.addEventListener(
    "input",
    thenRedraw(() => type(input.value)),
  );
  return html("label", {}, label, input);
};

/**
 * Asks before something that cannot be taken back. The focus starts on the way out.
 * @param {string} question
 * @param {string} detail
 * @param {string} verb
 * @returns {Promise<boolean>}
 */
export function confirmed(question, detail, verb) {
  return new Promise((resolve) => {
    const dialog = html("dialog", { "aria-labelledby": "question" });
    dialog.addEventListener("close", () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    });
    dialog.append(
      html("h2", { id: "question" }, question),
      html("p", {}, detail),
      html(
        "div",
        { class: "row" },
        html("button", { autofocus: true, click: () => dialog.close() }, "Go back"),
        html("button", { class: "main", click: () => dialog.close("yes") }, verb),
      ),
    );
    document.body.append(dialog);
    dialog.showModal();
  });
}
