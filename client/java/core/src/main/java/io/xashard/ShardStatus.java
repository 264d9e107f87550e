package io.xashard;

/**
 * A shard that serves, as one of its replicas sees it.
 *
 * @param name the shard's name
 * @param primary the name of its primary
 */
public record ShardStatus(String name, String primary) {}
