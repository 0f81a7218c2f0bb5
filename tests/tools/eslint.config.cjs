const js = require("@eslint/js");

module.exports = [
  { ignores: ["target/"] },
  js.configs.recommended,
  { languageOptions: { globals: { console: "readonly", fetch: "readonly", process: "readonly", URL: "readonly" } } },
];
