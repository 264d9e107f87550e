package io.xashard.spring;

import static com.atomikos.icatch.config.Configuration.addResource;
import static com.atomikos.icatch.config.Configuration.getConfigProperties;
import static com.atomikos.icatch.config.Configuration.removeResource;

import com.atomikos.icatch.config.UserTransactionService;
import com.atomikos.icatch.jta.UserTransactionManager;
import io.xashard.Shard;
import io.xashard.jta.AtomikosResource;
import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.atomic.AtomicInteger;
import org.springframework.beans.factory.InitializingBean;
import org.springframework.beans.factory.config.BeanFactoryPostProcessor;
import org.springframework.boot.autoconfigure.AbstractDependsOnBeanFactoryPostProcessor;
import org.springframework.boot.autoconfigure.condition.ConditionalOnBean;
import org.springframework.boot.autoconfigure.condition.ConditionalOnClass;
import org.springframework.context.annotation.Bean;
import org.springframework.context.annotation.Configuration;
import org.springframework.context.annotation.Lazy;
import org.springframework.core.env.Environment;

/** Gives every Shard bean to Atomikos, from before it starts until after it stops. */
@Configuration(proxyBeanMethods = false)
@ConditionalOnClass(UserTransactionManager.class)
@ConditionalOnBean(UserTransactionManager.class)
class AtomikosRecovery {
  /** Atomikos has one list of names for the whole JVM. They are no part of its log. */
  private static final AtomicInteger NUMBERS = new AtomicInteger();

  @Bean(Recovery.BEAN)
  @Lazy(false)
  Recovery atomikos(List<Shard> shards) {
    List<Runnable> removals = new ArrayList<>();
    for (Shard shard : shards) {
      String name = "xashard-" + NUMBERS.incrementAndGet();
      addResource(new AtomikosResource(name, shard));
      removals.add(() -> removeResource(name));
    }
    return new Recovery(removals);
  }

  /** The settings have several sources, so they are read from Atomikos, once that has been set up. */
  @Bean
  @Lazy(false)
  InitializingBean xashardAtomikosSettings(
      List<Shard> shards, UserTransactionManager setUpFirst, Environment environment) {
    return () -> {
      if (!shards.isEmpty()) {
        AtomikosSettings.check(getConfigProperties(), environment);
      }
    };
  }

  @Bean
  static BeanFactoryPostProcessor xashardBeforeAtomikosService() {
    return new AbstractDependsOnBeanFactoryPostProcessor(
        UserTransactionService.class, Recovery.BEAN) {};
  }

  @Bean
  static BeanFactoryPostProcessor xashardBeforeAtomikosManager() {
    return new AbstractDependsOnBeanFactoryPostProcessor(
        UserTransactionManager.class, Recovery.BEAN) {};
  }
}
