package io.xashard.spring;

import io.xashard.Shard;
import java.util.List;
import java.util.Map;
import org.springframework.boot.actuate.health.HealthIndicator;
import org.springframework.boot.autoconfigure.AutoConfiguration;
import org.springframework.boot.autoconfigure.condition.ConditionalOnClass;
import org.springframework.boot.autoconfigure.condition.ConditionalOnMissingBean;
import org.springframework.boot.autoconfigure.condition.ConditionalOnProperty;
import org.springframework.context.annotation.Bean;
import org.springframework.context.annotation.Configuration;
import org.springframework.context.annotation.Import;
import org.springframework.context.annotation.Lazy;
import org.springframework.context.annotation.PropertySource;

/** Makes beans of the shards under {@code xashard.shards}, with their recovery and health. */
@AutoConfiguration(
    afterName = {
      "com.atomikos.spring.AtomikosAutoConfiguration",
      "dev.snowdrop.boot.narayana.autoconfigure.NarayanaAutoConfiguration"
    })
@Import({ShardBeans.class, AtomikosRecovery.class, NarayanaRecovery.class})
@PropertySource("classpath:io/xashard/spring/defaults.properties")
public class XashardAutoConfiguration {

  @Bean
  static RollbackRule xashardRollbackRule() {
    return new RollbackRule();
  }

  @Bean(Recovery.BEAN)
  @Lazy(false)
  @ConditionalOnMissingBean
  Recovery noManager(List<Shard> shards) {
    if (!shards.isEmpty()) {
      throw new IllegalStateException(
          "neither Narayana nor Atomikos runs, so nothing would commit or recover the shards:"
              + " remove the program's own transaction manager, and leave spring.jta.enabled on");
    }
    return new Recovery(List.of());
  }

  @Configuration(proxyBeanMethods = false)
  @ConditionalOnClass(HealthIndicator.class)
  @ConditionalOnProperty(name = "management.health.xashard.enabled", matchIfMissing = true)
  static class Actuator {
    @Bean
    @ConditionalOnMissingBean(name = "xashardHealthIndicator")
    HealthIndicator xashardHealthIndicator(Map<String, Shard> shards) {
      return new ShardHealth(shards);
    }
  }
}
