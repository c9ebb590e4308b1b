// Rows and controls. Senders and users choose some of their text, so it is never read as markup.

export const element = (tag, text, properties) =>
  Object.assign(document.createElement(tag), { textContent: text }, properties);
export const button = (text, onclick) => element("button", text, { type: "button", onclick });

/** Each cell is a text, an element or a list of them. */
export function addRow(body, ...cells) {
  const row = body.insertRow();
  for (const cell of cells) row.insertCell().append(...[cell].flat());
  return row;
}

/** Give a menu these [value, label] pairs, and keep it open if it has them already. */
export function offer(menu, pairs, chosen) {
  if (
    JSON.stringify(pairs) !== JSON.stringify([...menu.options].map((option) => [option.value, option.text]))
  ) {
    menu.replaceChildren(...pairs.map(([value, label]) => new Option(label, value)));
  }
  if (pairs.some(([value]) => value === chosen) && menu.value !== chosen) menu.value = chosen;
  menu.hidden = pairs.length < 2;
  return menu.value;
}
