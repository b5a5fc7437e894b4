//! Bringing a file's short forms into the long ones, and laying one file over another.

use crate::node::{Map, Merging, Node, Value};
use crate::text::Result;

/// The lists that a later file replaces. It adds to all others.
const REPLACED: [&str; 3] = ["command", "entrypoint", "test"];

/// Turns a list into a map. `entry` gives each item's key and value.
fn to_map(node: &mut Node, what: &str, entry: impl Fn(&Node, String) -> Result<(String, Value)>) -> Result<()> {
    let Value::List(items) = &node.value else { return node.entries(what).map(drop) };
    let mut map = Map::new();
    for item in items {
        let (key, value) = entry(item, item.text(&format!("each item of {what}"))?)?;
        match (map.get_mut(&key).map(|old| &mut old.value), value) {
            (Some(Value::List(old)), Value::List(more)) => old.extend(more),
            (_, value) => _ = map.insert(key, item.with(value)),
        }
    }
    node.value = Value::Map(map);
    Ok(())
}

fn to_list(node: &mut Node) {
    if let Value::Scalar(_) = node.value {
        node.value = Value::List(vec![node.with(node.value.clone())]);
    }
}

/// Gives the keys of a service their long forms, in which two files can be merged.
pub fn lengthen(service: &mut Node) -> Result<()> {
    let Value::Map(map) = &mut service.value else { return Ok(()) };
    for (key, node) in map {
        match key.as_str() {
            "environment" => to_map(node, key, |_, text| {
                Ok(text
                    .split_once('=')
                    .map_or((text.clone(), Value::Null), |(name, value)| (name.into(), Value::Scalar(value.into()))))
            })?,
            "depends_on" => to_map(node, key, |item, name| {
                let defaults = [("condition", "service_started"), ("required", "true")];
                Ok((
                    name,
                    Value::Map(
                        defaults.map(|(key, value)| (key.into(), item.with(Value::Scalar(value.into())))).into(),
                    ),
                ))
            })?,
            "networks" => to_map(node, key, |_, name| Ok((name, Value::Null)))?,
            "extra_hosts" => {
                to_map(node, key, |item, text| {
                    let (name, ip) = text
                        .split_once('=')
                        .or(text.split_once(':'))
                        .ok_or_else(|| item.error(format!("'{text}' is not NAME=ADDRESS")))?;
                    Ok((
                        name.into(),
                        Value::List(ip.split(',').map(|ip| item.with(Value::Scalar(ip.into()))).collect()),
                    ))
                })?;
                if let Value::Map(hosts) = &mut node.value {
                    hosts.values_mut().for_each(to_list);
                }
            }
            "env_file" => to_list(node),
            "build" if matches!(node.value, Value::Scalar(_)) => {
                node.value = Value::Map([("context".into(), node.with(node.value.clone()))].into());
            }
            "x-swrap" => lengthen(node)?,
            _ => {}
        }
    }
    Ok(())
}

/// Lays `over` on `base`. Where it `replaces_lists`, no list is added to.
pub fn merge(base: &mut Node, over: Node, replaces_lists: bool) {
    match (&mut base.value, over.value) {
        (Value::Map(old), Value::Map(new)) if over.merging == Merging::Usual => {
            for (key, node) in new {
                let replaces = REPLACED.contains(&key.as_str()) && !matches!(node.value, Value::Map(_));
                let is_variables = key == "environment";
                match old.get_mut(&key) {
                    _ if node.merging == Merging::Removes => _ = old.shift_remove(&key),
                    Some(old) if is_variables => merge_variables(old, node),
                    Some(old) if !replaces => merge(old, node, replaces_lists),
                    _ => _ = old.insert(key, without_resets(node)),
                }
            }
        }
        (Value::List(old), Value::List(new)) if over.merging == Merging::Usual && !replaces_lists => old.extend(new),
        (_, Value::Null) if over.merging == Merging::Usual => {}
        (_, value) => *base = without_resets(Node { value, ..over }),
    }
}

/// A variable that is named without a value loses the one that it had.
fn merge_variables(base: &mut Node, over: Node) {
    if let (Value::Map(old), Value::Map(new)) = (&mut base.value, &over.value) {
        old.retain(|name, _| !new.contains_key(name));
    }
    merge(base, over, true);
}

/// A `!reset` with nothing beneath it leaves nothing.
fn without_resets(mut node: Node) -> Node {
    if let Value::Map(map) = &mut node.value {
        let kept = map.drain(..).filter(|(_, node)| node.merging != Merging::Removes);
        *map = kept.map(|(key, node)| (key, without_resets(node))).collect();
    }
    node
}
