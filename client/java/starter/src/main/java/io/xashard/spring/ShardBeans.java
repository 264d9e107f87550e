package io.xashard.spring;

import io.xashard.Shard;
import io.xashard.jta.ShardedTables;
import io.xashard.jta.TransactionalShard;
import java.util.Map;
import org.springframework.beans.factory.config.RuntimeBeanReference;
import org.springframework.beans.factory.support.AbstractBeanDefinition;
import org.springframework.beans.factory.support.BeanDefinitionBuilder;
import org.springframework.beans.factory.support.BeanDefinitionRegistry;
import org.springframework.beans.factory.support.ManagedMap;
import org.springframework.boot.context.properties.bind.BindHandler;
import org.springframework.boot.context.properties.bind.Bindable;
import org.springframework.boot.context.properties.bind.Binder;
import org.springframework.boot.context.properties.bind.handler.NoUnboundElementsBindHandler;
import org.springframework.boot.context.properties.source.UnboundElementsSourceFilter;
import org.springframework.context.annotation.ImportBeanDefinitionRegistrar;
import org.springframework.core.env.Environment;
import org.springframework.core.type.AnnotationMetadata;

/**
 * Defines two beans for a shard such as east, {@code east} and {@code eastShard}, and one for all
 * of them, {@code shardedTables}.
 */
final class ShardBeans implements ImportBeanDefinitionRegistrar {
  private final Environment environment;

  ShardBeans(Environment environment) {
    this.environment = environment;
  }

  @Override
  public void registerBeanDefinitions(AnnotationMetadata source, BeanDefinitionRegistry registry) {
    BindHandler refuseTypos =
        new NoUnboundElementsBindHandler(BindHandler.DEFAULT, new UnboundElementsSourceFilter());
    Map<String, ShardProperties> shards =
        Binder.get(environment)
            .bind(
                ShardProperties.PREFIX,
                Bindable.mapOf(String.class, ShardProperties.class),
                refuseTypos)
            .orElse(Map.of());
    shards.forEach((name, properties) -> define(registry, name, properties));
    if (!shards.isEmpty()) {
      Map<String, RuntimeBeanReference> beans = new ManagedMap<>();
      shards.keySet().forEach(name -> beans.put(name, new RuntimeBeanReference(name)));
      registry.registerBeanDefinition(
          "shardedTables",
          BeanDefinitionBuilder.rootBeanDefinition(ShardedTables.class)
              .addConstructorArgValue(beans)
              .setAutowireMode(AbstractBeanDefinition.AUTOWIRE_CONSTRUCTOR)
              .getBeanDefinition());
    }
  }

  private static void define(
      BeanDefinitionRegistry registry, String name, ShardProperties properties) {
    String shard = name + "Shard";
    registry.registerBeanDefinition(
        shard,
        BeanDefinitionBuilder.rootBeanDefinition(Shard.class, () -> properties.build(name))
            .getBeanDefinition());
    registry.registerBeanDefinition(
        name,
        BeanDefinitionBuilder.rootBeanDefinition(TransactionalShard.class)
            .addConstructorArgReference(shard)
            .setAutowireMode(AbstractBeanDefinition.AUTOWIRE_CONSTRUCTOR)
            .addDependsOn(Recovery.BEAN)
            .getBeanDefinition());
  }
}
