for (const button of document.querySelectorAll("button"))
  button.addEventListener("click", () => location.replace(button.dataset.url ?? "/"));
