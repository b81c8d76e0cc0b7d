# Makes observed_reference.json with R's survival package. From this folder: Rscript observed_reference.R
library(survival)
set.seed(2)
n <- 70
rows <- data.frame(
  z = sample(c(-1, -0.5, 0, 0.4, 1.3), n, TRUE), arm = rbinom(n, 1, 0.5), site = sample(c("A", "B", "C"), n, TRUE),
  g = rbinom(n, 1, 0.5), o = sample(c(0, 0.3), n, TRUE), n = sample(1:4, n, TRUE)
)
rows$time <- ceiling(8 * rexp(n, exp(0.5 * rows$z - 0.7 * rows$arm)))
rows$status <- rbinom(n, 1, 0.75)
rows$start <- floor(rows$time * runif(n) * rbinom(n, 1, 0.5))
params <- c(0.4, -0.6)

observed <- function(late, stratified, weighted) {
  left <- if (late) "Surv(start, time, status)" else "Surv(time, status)"
  rows$w <- if (weighted) rows$n else 1
  formula <- as.formula(paste(left, "~ z + arm", if (stratified) "+ strata(g) + offset(o)"))
  fit <- coxph(formula, rows, weights = w, init = params, iter.max = 0)
  curves <- lapply(0:1, function(a) survfit(as.formula(paste(left, "~ 1")), rows[rows$arm == a, ], weights = w))
  list(
    late = late, stratified = stratified, weighted = weighted, concordance = unname(concordance(fit)$concordance),
    curves = lapply(curves, function(s) list(time = s$time, survival = s$surv, at_risk = s$n.risk)),
    rows = as.vector(xtabs(w ~ site, rows)), events = as.vector(xtabs(w * status ~ site, rows))
  )
}
cases <- expand.grid(late = c(FALSE, TRUE), stratified = c(FALSE, TRUE), weighted = c(FALSE, TRUE))

# Each site has its own baseline and its own effect of z, with or without its own effect of the arm.
many <- rows[rep(seq_len(n), 12), ]
many$arm <- ifelse(many$site == "C" & seq_len(nrow(many)) %% 11 == 0, 1 - many$arm, many$arm)
loglik <- function(right) coxph(as.formula(paste("Surv(time, status) ~ strata(site) + site:z +", right)), many, ties = "breslow")$loglik[2]

jsonlite::write_json(list(
  version = as.character(packageVersion("survival")), rows = rows, params = params,
  cases = unname(Map(observed, cases$late, cases$stratified, cases$weighted)),
  interaction = list(arm = many$arm, statistic = 2 * (loglik("site:arm") - loglik("arm")))
), "observed_reference.json", digits = 14, auto_unbox = TRUE, dataframe = "columns")
