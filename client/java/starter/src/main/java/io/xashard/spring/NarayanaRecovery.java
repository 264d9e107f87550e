package io.xashard.spring;

import com.arjuna.ats.arjuna.common.arjPropertyManager;
import com.arjuna.ats.internal.jta.recovery.arjunacore.XARecoveryModule;
import io.xashard.Shard;
import io.xashard.jta.NarayanaResource;
import java.util.ArrayList;
import java.util.List;
import org.springframework.boot.autoconfigure.condition.ConditionalOnBean;
import org.springframework.boot.autoconfigure.condition.ConditionalOnClass;
import org.springframework.boot.autoconfigure.condition.ConditionalOnMissingBean;
import org.springframework.context.annotation.Bean;
import org.springframework.context.annotation.Configuration;
import org.springframework.context.annotation.Lazy;
import org.springframework.core.env.Environment;

/** Gives every Shard bean to Narayana's recovery. */
@Configuration(proxyBeanMethods = false)
@ConditionalOnClass(XARecoveryModule.class)
@ConditionalOnBean(XARecoveryModule.class)
class NarayanaRecovery {
  private static final String NODE_PROPERTY = "narayana.node-identifier";
  private static final String DEFAULT_NODE = "1";

  @Bean(Recovery.BEAN)
  @Lazy(false)
  @ConditionalOnMissingBean
  Recovery narayana(List<Shard> shards, XARecoveryModule module, Environment environment) {
    if (!shards.isEmpty()) {
      requireNode(environment);
      Recovery.requireLog("narayana.log-dir", environment);
    }
    List<Runnable> removals = new ArrayList<>();
    for (Shard shard : shards) {
      NarayanaResource resource = new NarayanaResource(shard);
      module.addXAResourceRecoveryHelper(resource);
      removals.add(() -> module.removeXAResourceRecoveryHelper(resource));
    }
    return new Recovery(removals);
  }

  private static void requireNode(Environment environment) {
    if (DEFAULT_NODE.equals(arjPropertyManager.getCoreEnvironmentBean().getNodeIdentifier())
        && !environment.containsProperty(NODE_PROPERTY)) {
      throw new IllegalStateException(
          NODE_PROPERTY
              + " is not set, and programs that share one roll back each other's commits:"
              + " give each instance its own, which stays the same when it restarts");
    }
  }
}
