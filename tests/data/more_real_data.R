# Makes more_real_data.json with R's survival package. From this folder: Rscript more_real_data.R
library(survival)
cox <- function(formula, data, ties = "efron", ...) {
  coxph(formula, data, ties = ties, eps = 1e-12, toler.chol = 1e-14, model = TRUE, ...)
}
ratio <- function(full, part) 2 * (tail(full$loglik, 1) - tail(part$loglik, 1))

# The MLE, and what follows from other coefficients: those of `at`.
described <- function(formula, data, at, ties = "efron") {
  fit <- cox(formula, data, ties)
  held <- cox(formula, data, ties, init = at, iter.max = 0)
  list(
    coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))), loglik = fit$loglik, at = at, loglik_at = held$loglik[2],
    concordance = concordance(held)$concordance, martingale = unname(head(resid(held), 20)),
    zph = if (ties != "exact") unname(cox.zph(fit)$table[, "chisq"])
  )
}
deaths <- transform(subset(colon, etype == 2), year = ceiling(time / 365))
fits <- list(
  pbc = described(Surv(time, status == 2) ~ factor(stage) + age + log(bili), pbc, c(0.9, 1.2, 1.9, 0.03, 1)),
  cgd = described(Surv(tstart, tstop, status) ~ I(treat != "placebo") + age + strata(hos.cat), cgd, c(-1, -0.03)),
  colon = described(Surv(year, status) ~ node4 + obstruct + strata(sex), head(deaths, 80), c(0.9, 0.3), "exact")
)

# Profile limits and Wald's standard error, with 1272 events.
breast <- cox(Surv(dtime, death) ~ hormon, rotterdam, "breslow")
excess <- function(b) 2 * (breast$loglik[2] - cox(Surv(dtime, death) ~ offset(b * hormon), rotterdam, "breslow")$loglik)
root <- function(side) uniroot(function(b) excess(b) - qchisq(0.95, 1), coef(breast) + sort(c(0, side)), tol = 1e-10)$root
profile <- list(limits = c(root(-1), root(1)), se = sqrt(vcov(breast)[1]))

two_arms <- transform(subset(deaths, rx != "Lev"), treated = as.numeric(rx != "Obs"))
subgroups <- list(
  events = with(two_arms, as.vector(tapply(status, list(sex, treated), sum))),
  interaction = ratio(
    cox(Surv(time, status) ~ treated * strata(sex), two_arms, "breslow"),
    cox(Surv(time, status) ~ treated + strata(sex), two_arms, "breslow")
  )
)

melanoma <- transform(MASS::Melanoma, depth = cut(thickness, c(0, 1, 3, 99)))
depth <- 2 * diff(cox(Surv(time, status == 1) ~ depth, melanoma, "breslow")$loglik)

waiting <- summary(survfit(Surv(futime, event) ~ 1, transplant), times = c(100, 500))
causes <- match(c("death", "ltx", "withdraw"), waiting$states)
incidence <- list(estimate = as.vector(waiting$pstate[, causes]), se = as.vector(waiting$std.err[, causes]))

found <- list(fits = fits, profile = profile, subgroups = subgroups, depth = depth, incidence = incidence)
jsonlite::write_json(found, "more_real_data.json", digits = NA, auto_unbox = TRUE, null = "null")
