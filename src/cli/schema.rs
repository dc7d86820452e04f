use schemars::generate::SchemaSettings;
use schemars::transform::transform_subschemas;
use schemars::{Schema, json_schema};
use serde_json::Value;

use super::Outcome;
use crate::config::Config;

/// Print the configuration's JSON Schema, for completion in editors
#[derive(clap::Args)]
#[command(after_help = "Example:
  tollgate schema > gateway.schema.json

Then start gateway.yaml with:
  # yaml-language-server: $schema=gateway.schema.json")]
pub struct Args;

pub fn run() -> Outcome {
    // Draft 7 is the one that every editor reads.
    let generator = SchemaSettings::draft07().with_transform(as_the_file_is_read).into_generator();
    let mut schema = generator.into_root_schema_for::<Config>();
    schema.insert("title".to_owned(), "Tollgate configuration".into());
    super::print(&format!("{:#}\n", schema.as_value())).map(|()| true)
}

/// The reader differs from the types in two ways: a key takes no `null`, and a variable may stand for any scalar.
fn as_the_file_is_read(schema: &mut Schema) {
    transform_subschemas(&mut as_the_file_is_read, schema);
    let Some(keywords) = schema.as_object_mut() else { return };
    keywords.retain(|keyword, value| !(keyword == "default" && value.is_null()));
    if let Some(Value::Array(forms)) = keywords.get_mut("anyOf") {
        forms.retain(|form| form["type"] != "null");
    }
    if let Some(Value::Array(types)) = keywords.get_mut("type") {
        types.retain(|name| name != "null");
        if let [only] = &types[..] {
            keywords["type"] = only.clone();
        }
    }
    let is_word = keywords.contains_key("enum") || keywords.contains_key("const");
    if is_word || keywords.get("type").is_some_and(|name| name == "integer" || name == "boolean") {
        let description = keywords.get("description").cloned();
        *schema = json_schema!({"anyOf": [schema, {"type": "string", "pattern": r"\$\{"}]});
        description.map(|text| schema.insert("description".to_owned(), text));
    }
    // Only one of `oneOf` may fit, and a variable now fits several.
    if let Some(forms) = schema.remove("oneOf") {
        schema.insert("anyOf".to_owned(), forms);
    }
}
