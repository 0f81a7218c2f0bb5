//! Forms and their fields. All of them work without the script.

use super::{Html, markup::components};

components! {
    form(class: String, action: String, content: Html) source r#"<form class="{{ class }}" method="post" action="{{ action }}">{{ content }}</form>"#;
    filters(action: String, fields: Html, are_set: bool) source
        r#"<form class="filters" action="{{ action }}">{{ fields }}<button class="button">Filter</button>{% if are_set %}<a class="button quiet" href="{{ action }}">Clear</a>{% endif %}</form>"#;
    hidden(name: String, value: String) source r#"<input type="hidden" name="{{ name }}" value="{{ value }}">"#;
    input(kind: String, name: String, label: String, value: String, hint: String) source
        r#"<label><span>{{ label }}</span><input type="{{ kind }}" name="{{ name }}" value="{{ value }}" placeholder="{{ hint }}" spellcheck="false" autocapitalize="off"{% if kind == "number" %} min="0"{% endif %}></label>"#;
    note(name: String, label: String, hint: String) source
        r#"<label><span>{{ label }}</span><textarea name="{{ name }}" rows="1" maxlength="2000" placeholder="{{ hint }}"></textarea></label>"#;
    /// Each option is a label and a value.
    select(name: String, label: String, options: Vec<(String, String)>, chosen: String) source
        r#"<label><span>{{ label }}</span><select name="{{ name }}">{% for (text, value) in options %}<option value="{{ value }}"{% if value.as_str() == chosen.as_str() %} selected{% endif %}>{{ text }}</option>{% endfor %}</select></label>"#;
    button(tone: String, name: String, value: String, label: Html) source
        r#"<button class="button {{ tone }}"{% if !name.is_empty() %} name="{{ name }}" value="{{ value }}"{% endif %}>{{ label }}</button>"#;
    asking_button(tone: String, label: String, question: String) source
        r#"<button class="button {{ tone }}"{% if !question.is_empty() %} data-confirm="{{ question }}"{% endif %}>{{ label }}</button>"#;
    editor(source: String) path "editor.html";
    problem(tone: String, line: usize, content: Html) source r#"<div class="notice {{ tone }}" data-line="{{ line }}">{{ content }}</div>"#;
}
