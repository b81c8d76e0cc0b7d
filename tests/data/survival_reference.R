# Makes survival_reference.json with R's survival package. From this folder: Rscript survival_reference.R
library(survival)
set.seed(1)
n <- 40
small <- data.frame(z = round(rnorm(n), 2), arm = rbinom(n, 1, 0.5), g = rbinom(n, 1, 0.5), o = round(rnorm(n, 0, 0.3), 2))
small$time <- ceiling(8 * rexp(n, exp(0.5 * small$z - 0.7 * small$arm)))
small$status <- rbinom(n, 1, 0.8)
small$start <- floor(small$time * runif(n) * rbinom(n, 1, 0.5))
params <- c(0.4, -0.6)
new <- data.frame(z = c(0.5, -1), arm = c(1, 0), g = c(0, 1), o = c(0.2, -0.1))
times <- c(0.5, 1, 3, 4.5, 8)

at_params <- function(ties, late, stratified, shifted) {
  left <- if (late) "Surv(start, time, status)" else "Surv(time, status)"
  formula <- as.formula(paste(left, "~ z + arm", if (stratified) "+ strata(g)", if (shifted) "+ offset(o)"))
  fit <- coxph(formula, small, ties = ties, init = params, iter.max = 0, model = TRUE)
  curve <- function(row) summary(survfit(fit, newdata = row), times = times, extend = TRUE)
  # basehaz() leaves the mean offset in, so the baseline is taken as the curve of a row of zeros.
  zero <- lapply(if (stratified) 0:1 else 0, function(g) summary(survfit(fit, data.frame(z = 0, arm = 0, o = 0, g = g))))
  events <- which(small$status == 1)
  list(
    ties = ties, late = late, stratified = stratified, shifted = shifted, loglike = fit$loglik[2],
    baseline = lapply(zero, function(s) list(time = s$time, cumhaz = as.vector(s$cumhaz))),
    survival = lapply(1:2, function(i) as.vector(curve(new[i, ])$surv)),
    martingale = unname(resid(fit, "martingale")), score = unname(resid(fit, "score")),
    schoenfeld = unname(resid(fit, "schoenfeld")), scaled = unname(resid(fit, "scaledsch")),
    zph = unname(cox.zph(coxph(formula, small, ties = ties, model = TRUE, eps = 1e-12, toler.chol = 1e-14))$table)
  )
}
cases <- expand.grid(ties = c("breslow", "efron"), late = c(FALSE, TRUE), extra = c(FALSE, TRUE), stringsAsFactors = FALSE)

n <- 150
moderate <- data.frame(arm = rbinom(n, 1, 0.5), u = round(runif(n, 0, 2), 2))
failure <- rexp(n, 0.5 + 0.8 * moderate$arm + 0.4 * moderate$u)
censoring <- runif(n, 0.2, 2)
moderate$time <- round(pmin(failure, censoring), 5)
moderate$status <- as.integer(failure <= censoring)
varying <- coxph(Surv(time, status) ~ arm + tt(arm) + u, moderate, ties = "breslow", tt = function(x, t, ...) x * log(t))
aalen <- aareg(Surv(time, status) ~ arm + u, moderate)
aalen_times <- c(0.25, 0.5, 0.75)
up_to <- function(values) t(sapply(aalen_times, function(t) unname(colSums(values[aalen$times <= t, ]))))

jsonlite::write_json(list(
  version = as.character(packageVersion("survival")), small = small, params = params, new = new, times = times,
  cases = unname(Map(at_params, cases$ties, cases$late, cases$extra, cases$extra)), moderate = moderate,
  varying = list(coef = unname(coef(varying)), se = unname(sqrt(diag(vcov(varying))))),
  aalen = list(times = aalen_times, estimate = up_to(aalen$coefficient), se = sqrt(up_to(aalen$coefficient^2)))
), "survival_reference.json", digits = 14, auto_unbox = TRUE, dataframe = "columns")
