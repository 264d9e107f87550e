package io.xashard.spring;

import io.xashard.XashardException;
import org.springframework.beans.factory.config.BeanPostProcessor;
import org.springframework.core.PriorityOrdered;
import org.springframework.transaction.annotation.AnnotationTransactionAttributeSource;
import org.springframework.transaction.interceptor.RollbackRuleAttribute;

/** Makes {@code @Transactional} roll back on the checked XashardException too. */
final class RollbackRule implements BeanPostProcessor, PriorityOrdered {
  @Override
  public Object postProcessBeforeInitialization(Object bean, String name) {
    if (bean instanceof AnnotationTransactionAttributeSource source) {
      source.addDefaultRollbackRule(new RollbackRuleAttribute(XashardException.class));
    }
    return bean;
  }

  /** Other post-processors make the attribute source, so this one must be there first. */
  @Override
  public int getOrder() {
    return HIGHEST_PRECEDENCE;
  }
}
