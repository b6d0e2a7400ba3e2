// Globs as the server reads them: `*`, `?`, `[a-z]`, `[!a-z]`, `{one,two}`, and `\` before a character meant as it is.

/** An escaped character, a class, or any one character. */
const TOKEN = /\\.|\[[!^]?.[^\]]*\]|./gs;

/**
 * The glob that matches this text and no other.
 * @param {string} text
 * @returns {string}
 */
export function escapeGlob(text) {
  return text.replace(/[*?[\]{}\\]/g, "\\$&");
}

/**
 * @param {string} glob One that the server has accepted.
 * @returns {RegExp}
 */
export function compileGlob(glob) {
  let depth = 0;
  const pattern = glob.replace(TOKEN, (token) => {
    if (token === "*") return ".*";
    if (token === "?") return ".";
    if (token === "," && depth > 0) return "|";
    if (token === "{" || (token === "}" && depth > 0)) {
      depth += token === "{" ? 1 : -1;
      return token === "{" ? "(?:" : ")";
    }
    if (token.length > 2)
      return `[${token
        .slice(1, -1)
        .replace(/^!/, "^")
        .replace(/[\]\\]/g, "\\$&")}]`;
    return token.slice(-1).replace(/[.*+?^${}()|[\]\\]/, "\\$&");
  });
  try {
    return new RegExp(`^${pattern}$`, "s");
  } catch {
    // JavaScript refuses a few classes that the server takes. Such a mute is then shown on no subject.
    return /(?!)/;
  }
}
