# Rscript curves_reference.R > curves_reference.json
library(survival)
d <- within(mgus2, {
  etime <- ifelse(pstat == 1, ptime, futime)
  cause <- factor(ifelse(pstat == 1, 1, 2 * death), 0:2, c("censored", "pcm", "death"))
  year <- ceiling(etime / 12)
})
months <- c(24, 120, 240)
plain <- summary(survfit(Surv(etime, cause) ~ sex, d), times = months)
yearly <- summary(survfit(Surv(year, cause) ~ sex, d), times = months / 12)
cox <- survfit(coxph(Surv(etime, cause) ~ age + sex, d, id = id, ties = "efron"), data.frame(age = 70, sex = "M"))
efron <- summary(survfit(coxph(Surv(year, death) ~ age + sex, d, ties = "efron"), data.frame(age = 70, sex = "M")), times = months / 12)
d$entry <- ifelse(d$id %% 3 == 0, floor(d$year / 2), 0)
limit <- coxph(Surv(entry, year, death) ~ age + hgb + strata(sex) + offset(id %% 2), d, init = c(0.05, -0.1), iter.max = 0)
limit <- summary(survfit(limit, data.frame(age = 70, hgb = 12, sex = "M", id = 1), stype = 1), times = months / 12)
matched <- clogit(case ~ spontaneous + induced + strata(stratum), infert)
cat(jsonlite::toJSON(list(
  months = months,
  plain = list(p = plain$pstate[, 2:3], se = plain$std.err[, 2:3]),
  yearly = list(p = yearly$pstate[, 2:3], se = yearly$std.err[, 2:3]),
  cox = cox$pstate[findInterval(months, cox$time), 1, 2:3],
  efron = list(p = efron$surv, se = efron$std.err),
  product_limit = limit$surv,
  infert = list(coef = unname(coef(matched)), loglik = matched$loglik[2])
), digits = 12, auto_unbox = TRUE), "\n")
