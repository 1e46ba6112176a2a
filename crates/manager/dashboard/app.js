// Signing in, the choice of view, and keeping it current.

import * as api from "./api.js";
import { badge, html, prose, thenRedraw } from "./dom.js";
import { caches } from "./views/caches.js";
import { history } from "./views/history.js";
import { hosts } from "./views/hosts.js";
import { plan } from "./views/plan.js";
import { sharing } from "./views/sharing.js";
import { storage } from "./views/storage.js";

/** @typedef {import("./dom.js").Child} Child */
/** @typedef {(argument: string) => Promise<(Child | Child[])[]>} View */

/** @type {Record<string, View>} */
const VIEWS = { plan, hosts, sharing, storage, caches, history };
const REFRESH_MS = 2000;
/** So long after the last key or move of the pointer, a list or a chart still counts as in use. */
const IN_USE_MS = 15_000;

/** @param {string} selector */
const part = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));
/** @param {string} word */
const capital = (word) => word.charAt(0).toUpperCase() + word.slice(1);

/** Only the latest drawing is shown. */
let drawings = 0;
let planState = "";
let isBusy = false;
let touchedAt = 0;

/**
 * Leaves the page alone if nothing has changed, which keeps a selection and a screen reader's place.
 * @type {(place: HTMLElement, children: (Child | Child[])[]) => void}
 */
function show(place, children) {
  const fresh = html("div", {}, ...children);
  const old = [...place.childNodes];
  if (
    old.length === fresh.childNodes.length &&
    old.every((node, index) => node.isEqualNode(fresh.childNodes[index] ?? null))
  )
    return;
  const focused = place.contains(document.activeElement) ? document.activeElement : null;
  const caret = focused instanceof HTMLInputElement ? focused.selectionStart : null;
  place.replaceChildren(...fresh.childNodes);
  if (!focused) return;
  const heir = document.getElementById(focused.id);
  (heir ?? part("main")).focus({ preventScroll: true });
  if (heir instanceof HTMLInputElement) heir.setSelectionRange(caret, caret);
}

function themeButton() {
  const root = document.documentElement;
  const chosen = localStorage.getItem("theme");
  if (chosen) root.dataset.theme = chosen;
  const isDark = chosen ? chosen === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  const click = thenRedraw(() => localStorage.setItem("theme", isDark ? "light" : "dark"));
  return html("button", { id: "theme", click }, isDark ? "Light" : "Dark");
}

function showSignIn() {
  const token = html("input", { id: "token", type: "password", required: true, autocomplete: "off" });
  const submit = (/** @type {Event} */ event) => {
    event.preventDefault();
    api.setToken(token.value.trim());
    draw();
  };
  show(part("nav"), []);
  show(part("#account"), [themeButton()]);
  show(part("main"), [
    html("h1", {}, "Sign in"),
    html(
      "p",
      {},
      prose(
        "On the manager, `kindred user add NAME` makes a token that reads, and with `--role approver` one that decides.",
      ),
    ),
    html(
      "form",
      { class: "row", submit },
      html("label", {}, "Token", token),
      html("button", { class: "main" }, "Sign in"),
    ),
  ]);
  part("#token").focus();
}

/** Whatever the plan does, the other views' data is stale after it. */
async function followPlan() {
  const [latest] = (await api.plans(1)).plans;
  const state = latest ? `Plan ${latest.id} is ${latest.state}.` : "";
  if (state !== planState) {
    api.expire();
    part("#news").textContent = planState = state;
  }
  return latest && ["pending", "running"].includes(latest.state) && badge(latest.state);
}

async function draw() {
  const drawing = ++drawings;
  if (!api.hasToken()) return showSignIn();
  const [wanted = "", argument = ""] = location.hash.slice(1).split("/");
  const name = Object.hasOwn(VIEWS, wanted) ? wanted : "plan";
  try {
    const user = await api.user();
    const open = await followPlan();
    const page = await (VIEWS[name] ?? plan)(argument);
    if (drawing !== drawings) return;
    const link = (/** @type {string} */ view) =>
      html(
        "a",
        { id: `to-${view}`, href: `#${view}`, "aria-current": view === name && "page" },
        capital(view),
        view === "plan" && open,
      );
    const signOut = html("button", { id: "sign-out", click: thenRedraw(() => api.setToken(null)) }, "Sign out");
    document.title = `${capital(name)} · Kindred`;
    part("#alert").textContent = "";
    show(part("nav"), Object.keys(VIEWS).map(link));
    show(part("#account"), [html("span", { class: "faint" }, `${user.name}, ${user.role}`), themeButton(), signOut]);
    show(part("main"), page);
  } catch (error) {
    if (drawing !== drawings) return;
    const refusal = error instanceof api.Refusal ? error : null;
    if (refusal?.status === 401) {
      api.setToken(null);
      showSignIn();
    }
    const silence = `The manager does not answer, so this page may be out of date. Trying again. (${error})`;
    part("#alert").replaceChildren(...prose(refusal ? `${capital(refusal.message)}.` : silence));
  }
}

setInterval(async () => {
  // Drawing again would close a list that is open, or take a pointer off its chart.
  const isFresh = performance.now() - touchedAt < IN_USE_MS;
  const isInUse = document.querySelector(isFresh ? "select:focus, .chart:hover, .canvas:hover, dialog" : "dialog");
  if (isBusy || document.hidden || !api.hasToken() || isInUse) return;
  isBusy = true;
  await draw();
  isBusy = false;
}, REFRESH_MS);
for (const input of ["keydown", "pointermove", "pointerdown"])
  addEventListener(input, () => (touchedAt = performance.now()));
document.addEventListener("redraw", draw);
addEventListener("hashchange", draw);
addEventListener("resize", draw);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", draw);
draw();
