# Makes ties_reference.json with R's survival package. From this folder: Rscript ties_reference.R
library(survival)
tight <- coxph.control(eps = 1e-14, toler.chol = 1e-15, iter.max = 100)
set.seed(1)

# Each case is fitted to its rows repeated `w` times: coxph's own weights= means something else under Efron's rule.
case <- function(data, columns, ties) {
  for (name in setdiff(c("start", "g", "o"), names(data))) data[[name]] <- 0
  if (is.null(data$w)) data$w <- 1
  left <- if (any(data$start > 0)) "Surv(start, time, status)" else "Surv(time, status)"
  formula <- as.formula(paste(left, "~", paste(columns, collapse = " + "), "+ strata(g) + offset(o)"))
  fit <- coxph(formula, data[rep(seq_len(nrow(data)), data$w), ], ties = ties, control = tight)
  list(
    data = data[c("time", "status", "start", "g", "o", "w", columns)], columns = I(columns), ties = ties,
    coef = I(unname(coef(fit))), loglik = fit$loglik, var = unname(fit$var)
  )
}

n <- 40
small <- data.frame(z = round(rnorm(n), 2), arm = rbinom(n, 1, 0.5))
small$time <- ceiling(3 * rexp(n, exp(0.5 * small$z - 0.7 * small$arm)))
small$status <- rbinom(n, 1, 0.8)
weighted <- transform(small, w = sample(4, n, TRUE))
late <- transform(small, start = floor(time * runif(n)), g = rbinom(n, 1, 0.5), o = round(rnorm(n, 0, 0.3), 2))
large <- data.frame(z = round(rnorm(400), 2), arm = rbinom(400, 1, 0.5), time = 1)
large$status <- rbinom(400, 1, plogis(0.5 * large$z - large$arm))
sets <- transform(infert, time = 1, status = case)
cancer <- transform(na.omit(lung[c("time", "status", "age", "sex")]), status = status - 1)

cases <- list(
  infert = case(transform(sets, g = stratum), c("spontaneous", "induced"), "exact"),
  infert_pooled = case(transform(sets, g = pooled.stratum), c("spontaneous", "induced"), "exact"),
  infert_education = case(transform(sets, g = as.integer(education)), c("spontaneous", "induced", "age"), "exact"),
  lung = case(cancer, c("age", "sex"), "exact"),
  small = case(small, c("z", "arm"), "exact"),
  late = case(late, c("z", "arm"), "exact"),
  large = case(large, c("z", "arm"), "exact"),
  weighted_exact = case(weighted, c("z", "arm"), "exact"),
  weighted_efron = case(weighted, c("z", "arm"), "efron"),
  weighted_breslow = case(weighted, c("z", "arm"), "breslow")
)
matched <- clogit(case ~ spontaneous + induced + strata(pooled.stratum), infert, control = tight)
stopifnot(all.equal(unname(coef(matched)), as.vector(cases$infert_pooled$coef), tolerance = 1e-10))
writeLines(jsonlite::toJSON(cases, digits = I(15), auto_unbox = TRUE, dataframe = "columns"), "ties_reference.json")
