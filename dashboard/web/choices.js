// What the user has typed into filters and chosen in the views. None of it outlasts their session.

import { changed } from "./feed.js";

const defaults = () => ({
  areAllProblemsShown: false,
  groupFilter: "",
  shownGroups: 20,
  eventFilter: "",
  shownEvents: 100,
  slowFilter: "",
  isSlowestFirst: false,
  /** @type {string[]} The slow commands that are shown whole. */
  unfolded: [],
  /** @type {{key: string, database: number} | undefined} */
  keyToLocate: undefined,
  /** @type {Record<string, string> | undefined} */
  clientFilter: undefined,
});

export const chosen = defaults();

/** @type {(changes: Partial<typeof chosen>) => void} */
export function choose(changes) {
  Object.assign(chosen, changes);
  changed();
}

export const forgetChoices = () => choose(defaults());
