//! Lays a user's pod template over the operator's.

use serde_json::Value;

/// Objects merge by key, and lists of named items by name. Null removes; all else replaces.
pub fn merge(base: &mut Value, patch: &Value) {
    match (base, patch) {
        (Value::Object(base), Value::Object(patch)) => {
            for (key, value) in patch {
                if value.is_null() {
                    base.remove(key);
                } else {
                    merge(base.entry(key).or_insert(Value::Null), value);
                }
            }
        }
        (Value::Array(base), Value::Array(patch)) if all_named(base) && all_named(patch) => {
            for item in patch {
                match base.iter_mut().find(|old| old["name"] == item["name"]) {
                    Some(old) => merge(old, item),
                    None => base.push(item.clone()),
                }
            }
        }
        (base, patch) => *base = patch.clone(),
    }
}

fn all_named(items: &[Value]) -> bool {
    items.iter().all(|item| item["name"].is_string())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    #[test]
    fn named_items_merge_and_other_lists_are_replaced() {
        let mut base = json!({"named": [{"name": "a", "x": 1, "y": 1}], "plain": [1], "gone": 1});
        let patch =
            json!({"named": [{"name": "b"}, {"name": "a", "y": 2}], "plain": [], "gone": null});
        super::merge(&mut base, &patch);
        let named = json!([{"name": "a", "x": 1, "y": 2}, {"name": "b"}]);
        assert_eq!(base, json!({"named": named, "plain": []}));
    }
}
