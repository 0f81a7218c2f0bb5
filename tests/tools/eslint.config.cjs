const js = require("@eslint/js");
const globals = require("globals");

module.exports = [
  { ignores: ["target/"] },
  js.configs.recommended,
  { ignores: ["control/assets/*"], languageOptions: { globals: globals.node } },
  { files: ["control/assets/*.js", "tests/fixtures/browser.cjs"], languageOptions: { globals: globals.browser } },
];
