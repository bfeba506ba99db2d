// The API's messages, with their commands ready to copy and their flags named as the page names them.

import { h } from "../dom.js";
import { sentence } from "../format.js";
import { toast } from "./widgets.js";

/** @import { Child } from "../dom.js" */

/** @type {Record<string, string>} The field that stands for each of the command line's flags. */
export const FLAG_LABELS = {
  "--accept-data-loss": "Accept the loss of data",
  "--accept-eviction": "Let full groups evict keys",
  "--adopt": "Keep the first server's data",
  "--durability": "Durability",
  "--force": "Pass over groups that cannot be cleaned",
  "--min-replicas-to-write": "Replicas needed to write",
  "--once": "Copy once, instead of following the source's changes",
  "--primary": "Go on with the data of",
  "--replace": "Overwrite keys that the cluster has already",
};

/** @type {(text: string) => string[]} */
export const commandsIn = (text) => text.split("`").filter((_, at) => at % 2 === 1);

/** @type {(text: string) => Child} */
export function prose(text) {
  const withLabels = (/** @type {string} */ words) =>
    words.replace(/--[a-z-]+/g, (flag) => (FLAG_LABELS[flag] ? `“${FLAG_LABELS[flag]}”` : flag));
  const pieces = sentence(text).split("`");
  return pieces.map((piece, at) => (at % 2 === 1 ? command(piece) : withLabels(piece)));
}

/** @type {(line: string) => Element} */
export function command(line) {
  /** @type {(event: {currentTarget: Element}) => void} */
  const onclick = ({ currentTarget }) => {
    // `navigator.clipboard` is missing from pages that are served without TLS.
    getSelection()?.selectAllChildren(currentTarget.previousElementSibling ?? currentTarget);
    toast(document.execCommand("copy") ? "Copied." : "The command is selected. Copy it with the keyboard.");
  };
  const copy = h("button.copy", { type: "button", onclick, "aria-label": `Copy ${line}` }, "Copy");
  return h("span.command", h("code", line), copy);
}
