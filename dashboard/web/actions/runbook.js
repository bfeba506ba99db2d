// A section of the manual's runbooks. The dashboard has its own copy, since an incident is no time to look for one.

import { h } from "../dom.js";
import { openDialog } from "./dialog.js";

/** @import { Child } from "../dom.js" */

/** @type {(link: string) => Element} */
export function runbookButton(link) {
  const onclick = () =>
    openDialog({ title: "Runbook", preview: async () => ({ content: await section(link) }) });
  return h("button.small", { onclick, "aria-haspopup": "dialog" }, "Runbook");
}

/** @type {(link: string) => Promise<Child>} */
async function section(link) {
  const sections = (await (await fetch("assets/runbooks.md")).text()).split("\n## ");
  const titleOf = (/** @type {string} */ text) => text.slice(0, text.indexOf("\n"));
  const text = sections.find((one) => link.endsWith(`#${titleOf(one).toLowerCase().replaceAll(" ", "-")}`));
  if (!text) throw new Error(`this dashboard does not have docs/${link}`);
  const blocks = text.slice(text.indexOf("\n")).trim().split("\n\n");
  return [
    h("h3", titleOf(text)),
    ...blocks.map(block),
    h("small", `From docs/${link}. The addresses are examples.`),
  ];
}

/**
 * The runbooks use only paragraphs, lists and blocks of commands.
 * @type {(text: string) => Element}
 */
function block(text) {
  if (text.startsWith("```")) {
    const lines = text.split("\n").slice(1, -1);
    return h(
      "pre",
      lines.map((line) => h(line.startsWith("$") ? "div" : "div.muted", line)),
    );
  }
  if (!text.startsWith("- ")) return h("p", inline(text));
  const items = text.slice(2).split("\n- ");
  return h(
    "ul",
    items.map((item) => h("li", inline(item))),
  );
}

/** @type {(text: string) => Child} */
function inline(text) {
  const plain = text.replace(/\s+/g, " ").replaceAll("**", "");
  const pieces = plain.replace(/\[([^\]]+)\]\(([^)#]*)[^)]*\)/g, (_, words, page) =>
    page ? `${words} (docs/${page})` : words,
  );
  return pieces.split("`").map((piece, at) => (at % 2 === 1 ? h("code", piece) : piece));
}
