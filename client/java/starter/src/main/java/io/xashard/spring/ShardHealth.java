package io.xashard.spring;

import io.xashard.Shard;
import io.xashard.ShardStatus;
import io.xashard.XashardException;
import java.util.Map;
import org.springframework.boot.actuate.health.Health;
import org.springframework.boot.actuate.health.HealthIndicator;

/** Up while every shard has a replica that is ready. */
record ShardHealth(Map<String, Shard> shardsByBean) implements HealthIndicator {
  @Override
  public Health health() {
    Health.Builder health = shardsByBean.isEmpty() ? Health.unknown() : Health.up();
    shardsByBean.forEach(
        (bean, shard) -> {
          try {
            ShardStatus status = shard.status();
            health.withDetail(bean, Map.of("shard", status.name(), "primary", status.primary()));
          } catch (XashardException failure) {
            health.down().withDetail(bean, Map.of("error", failure.getMessage()));
          }
        });
    return health.build();
  }
}
