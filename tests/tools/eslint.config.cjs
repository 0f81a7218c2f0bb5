const js = require("@eslint/js");
const globals = require("globals");
const typescript = require("typescript-eslint");

module.exports = [
  { ignores: ["target/", "sdk/typescript/dist/"] },
  js.configs.recommended,
  ...typescript.configs.strict.map((config) => ({ ...config, files: ["**/*.ts"] })),
  { ignores: ["control/assets/*"], languageOptions: { globals: globals.node } },
  { files: ["control/assets/*.js", "tests/fixtures/browser.cjs"], languageOptions: { globals: globals.browser } },
];
