// Light or dark: as the system has it, unless the user has chosen.

import { changed } from "./feed.js";

const THEMES = ["system", "light", "dark"];
const STORAGE_KEY = "slotway-theme";
const root = document.documentElement;

export const theme = () => root.dataset.theme ?? "system";

export function nextTheme() {
  root.dataset.theme = THEMES[(THEMES.indexOf(theme()) + 1) % THEMES.length];
  withStorage((storage) => storage.setItem(STORAGE_KEY, theme()));
  changed();
}

/** @type {(use: (storage: Storage) => void) => void} */
function withStorage(use) {
  try {
    use(localStorage);
  } catch {
    // A browser may forbid storage. The choice then lasts until the page is closed.
  }
}

withStorage((storage) => {
  root.dataset.theme = THEMES.find((known) => known === storage.getItem(STORAGE_KEY)) ?? "system";
});
