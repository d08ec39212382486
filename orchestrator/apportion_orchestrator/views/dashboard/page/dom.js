// Builds elements. Strings always become text nodes, so that no name is ever read as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

/** Leaves equal text alone, which keeps a selection and spares screen readers. */
export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}
