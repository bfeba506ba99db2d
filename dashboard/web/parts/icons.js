// Line icons on a grid of 16.

import { h } from "../dom.js";

/** @type {Record<string, string>} */
const PATHS = {
  overview: "M1.5 8.5h3l2-5.5 3 10 2-4.5h3",
  groups: "M2 2.5h12v4.5H2zM2 9h12v4.5H2zM4.5 4.75h.5M4.5 11.25h.5",
  proxies: "M1.5 8h4.5M6 8l3.5-4.5H14M6 8h8M6 8l3.5 4.5H14",
  jobs: "M2 5h11l-2.5-2.5M14 11H3l2.5 2.5",
  events: "M5.5 3.5H14M5.5 8H14M5.5 12.5H14M2 3.5h.5M2 8h.5M2 12.5h.5",
  "slow-log": "M8 2a6 6 0 1 0 0 12A6 6 0 0 0 8 2zM8 4.75V8l2.25 1.5",
  keys: "M5 8a3 3 0 1 0 0 6 3 3 0 0 0 0-6zM7.25 8.75 13.5 2.5M11 5l2 2",
  placement: "M2 2h5v5H2zM9 2h5v5H9zM2 9h5v5H2zM9 9h5v5H9z",
  theme: "M8 2a6 6 0 1 0 0 12A6 6 0 0 0 8 2zM8 2v12M8 5.5h5M8 8h6M8 10.5h5",
  leave: "M6.5 2.5h-4v11h4M6.5 8H14l-2.5-2.5M14 8l-2.5 2.5",
};

/** @type {(name: string) => Element} */
export const icon = (name) =>
  h("svg.icon", { viewBox: "0 0 16 16", "aria-hidden": "true" }, h("path", { d: PATHS[name] }));
