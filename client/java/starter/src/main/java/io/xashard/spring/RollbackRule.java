package io.xashard.spring;

import io.xashard.XashardException;
import org.springframework.beans.factory.config.BeanPostProcessor;
import org.springframework.core.PriorityOrdered;
import org.springframework.transaction.annotation.AnnotationTransactionAttributeSource;
import org.springframework.transaction.interceptor.RollbackRuleAttribute;
import org.springframework.util.ClassUtils;

/** Makes {@code @Transactional} roll back on the checked XashardException too. */
final class RollbackRule implements BeanPostProcessor, PriorityOrdered {
  RollbackRule() {
    if (!ClassUtils.hasMethod(
        AnnotationTransactionAttributeSource.class,
        "addDefaultRollbackRule",
        RollbackRuleAttribute.class)) {
      throw new IllegalStateException(
          "this Spring is older than 6.2, so @Transactional would commit after a XashardException:"
              + " use Spring Boot 3.4 or later, or xashard-jta in place of the starter");
    }
  }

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
