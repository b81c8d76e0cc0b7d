# Rscript finegray_reference.R > finegray_reference.json
library(survival)
library(cmprsk)
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-13)
p <- pbc[1:312, ]
small <- crr(p$time, p$status, cbind(p$age, log(p$bili)), failcode = 1, gtol = 1e-12)
d <- within(mgus2, {
  time <- ifelse(pstat == 1, ptime, futime)
  cause <- ifelse(pstat == 1, 1, 2 * death)
  year <- ceiling(time / 12)
  entry <- ifelse(id %% 3 == 0, floor(year / 2), 0)
})
large <- crr(d$time, d$cause, cbind(d$age, d$sex == "M"), failcode = 1, gtol = 1e-12)
rows <- finegray(Surv(entry, year, factor(cause)) ~ age + hgb + sex + strata(sex), d, id = id, etype = "1", na.action = na.omit)
late <- coxph(Surv(fgstart, fgstop, fgstatus) ~ age + hgb + strata(sex), rows, weights = fgwt, ties = "efron", control = tight)
plain <- summary(survfit(Surv(entry, year, factor(cause)) ~ sex, d, id = id), times = c(2, 10, 20))
varying <- crr(p$time, p$status, p$age, p$age, function(t) t / 1000, failcode = 1, gtol = 1e-12)
cat(jsonlite::toJSON(list(
  pbc = unname(small$coef),
  varying = unname(varying$coef),
  mgus = list(coef = unname(large$coef), se = sqrt(diag(large$var))),
  late = unname(coef(late)),
  incidence = plain$pstate[, 2]
), digits = 12), "\n")
