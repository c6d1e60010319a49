// Building and switching the pages' content. Text only ever becomes text nodes, never markup.

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag
 * @param {Record<string, string>} [attributes]
 * @param {...(Node | string | null | false)} children
 */
export function el(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.filter((child) => child !== null && child !== false));
  return element;
}

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} name One of the `icon-` classes of icons.css. */
export const icon = (name) => el("span", { class: `icon icon-${name}`, "aria-hidden": "true" });

/**
 * @param {Record<string, string>} attributes
 * @param {() => unknown} action
 * @param {...(Node | string)} children
 */
export function button(attributes, action, ...children) {
  const element = el("button", { type: "button", ...attributes }, ...children);
  element.addEventListener("click", action);
  return element;
}

/**
 * A link to another site, which learns nothing of this page.
 * @param {string} href
 * @param {...(Node | string)} children
 */
export const outsideLink = (href, ...children) =>
  el("a", { href, target: "_blank", rel: "noopener noreferrer" }, ...children);

/**
 * The same, as a page's main button.
 * @param {URL} url
 * @param {string} text
 */
export const outsideButton = (url, text) =>
  Object.assign(outsideLink(url.href, text, icon("out")), { className: "button primary" });

/**
 * An operator's text, with its web and email addresses as links.
 * @param {string} text
 */
export const withLinks = (text) =>
  text.split(/(https?:\/\/[^\s<>"]*[^\s<>".,;:!?')]|[\w.+-]+@[\w-]+(?:\.[\w-]+)+)/).map((part, index) => {
    if (index % 2 === 0) return part;
    return part.includes("://") ? outsideLink(part, part) : el("a", { href: `mailto:${part}` }, part);
  });

/**
 * Shows one of the page's `data-view` sections. When it replaces another, its heading takes the focus, for screen readers.
 * @param {string} name
 */
export function showView(name) {
  const views = [.../** @type {NodeListOf<HTMLElement>} */ (document.querySelectorAll("[data-view]"))];
  const previous = views.find((view) => !view.hidden)?.dataset.view;
  for (const view of views) view.hidden = view.dataset.view !== name;
  const heading = views.find((view) => !view.hidden)?.querySelector("h1");
  if (!heading) return;
  heading.tabIndex = -1;
  if (previous !== "loading") heading.focus();
}

/**
 * Fills a live region with one notice, or empties it.
 * @param {HTMLElement} region
 * @param {string | null} [text]
 * @param {"error" | "warning" | "success"} [tone]
 */
export function notify(region, text, tone = "error") {
  region.replaceChildren(...(text ? [notice(text, tone)] : []));
  if (text) region.scrollIntoView({ block: "nearest" });
}

/**
 * @param {string} text
 * @param {"error" | "warning" | "success"} tone
 */
export const notice = (text, tone) =>
  el("div", { class: `notice ${tone}` }, icon(tone === "success" ? "check" : "alert"), el("p", {}, text));

/**
 * A button that copies `text`. Browsers have no clipboard API on plain http, so there it selects `source` instead.
 * @param {string} label
 * @param {string} text
 * @param {HTMLElement} source An element that shows the text.
 */
export function copyButton(label, text, source) {
  const caption = el("span", { "aria-live": "polite" }, label);
  return button(
    { class: "small" },
    async () => {
      try {
        await navigator.clipboard.writeText(text);
        caption.textContent = "Copied";
      } catch {
        source.hidden = false;
        getSelection()?.selectAllChildren(source);
        caption.textContent = "Selected";
      }
      setTimeout(() => (caption.textContent = label), 2000);
    },
    icon("copy"),
    caption,
  );
}

/** @param {number} seconds Unix time */
export const formatDate = (seconds) => new Date(seconds * 1000).toLocaleDateString(undefined, { dateStyle: "medium" });

/** @param {number} seconds Unix time */
export const formatTime = (seconds) =>
  new Date(seconds * 1000).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });
