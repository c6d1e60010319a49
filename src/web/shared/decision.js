// Buttons that carry a decision, on pages that another site can send the browser to.

/** Longer than a double click. */
const ARMING_MS = 500;
const RETRY_MS = 5000;

/**
 * Enables the page's buttons a moment after it comes to the front, each time. Another site could otherwise slip
 * the page under the second half of a double click.
 */
export function armButtons() {
  const buttons = document.querySelectorAll("button");
  let timer = 0;
  function rearm() {
    clearTimeout(timer);
    for (const button of buttons) button.disabled = true;
    if (document.hidden) return;
    timer = setTimeout(() => {
      for (const button of buttons) button.disabled = false;
    }, ARMING_MS);
  }
  addEventListener("focus", rearm);
  document.addEventListener("visibilitychange", rearm);
  rearm();
}

/**
 * Has a button lead to its `data-url`. A form would not do: Chromium applies `form-action` to the redirect after it.
 * A second click waits, since it would cut off an answer that the client may have taken already.
 * @param {HTMLElement} button
 * @param {() => void} [onLeaving]
 */
export function leadOn(button, onLeaving) {
  button.addEventListener("click", () => {
    if (document.body.hasAttribute("data-busy")) return;
    document.body.toggleAttribute("data-busy", true);
    setTimeout(() => document.body.toggleAttribute("data-busy", false), RETRY_MS);
    location.replace(button.dataset.url ?? "/");
    onLeaving?.();
  });
}
