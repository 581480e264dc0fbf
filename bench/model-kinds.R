# The kinds of model on which bench/robustness.R tries rough starts.

#' A kind of model
#' @param formula Formula with the response `y`.
#' @param truth Named numbers: the structural parameters.
#' @param variances Named numbers: those of the random effects, by parameter.
#' @param design Data frame: one subject's rows.
#' @param residual NULL, or named numbers: the residual variances.
#' @param subjects Number.
#' @param transform,... Passed to `mixed_model()`.
#' @return List: the function `model(start)`, `truth`, the whole `theta` and the `design`.
kind <- function(
  formula,
  truth,
  variances,
  design,
  residual,
  subjects = 40,
  transform = "log",
  ...
) {
  list(
    model = function(start) mixed_model(formula, start, transform, random = names(variances), ...),
    truth = truth,
    theta = c(truth, stats::setNames(variances, paste0("omega2.", names(variances))), residual),
    design = repeated(design, subjects)
  )
}

oral_times <- c(0.5, 1, 1.5, 2, 3, 4, 6, 9, 12, 24, 36)
kinds <- list(
  `oral, one compartment` = kind(
    y ~ 100 * ka / (V * ka - Cl) * (exp(-Cl / V * t) - exp(-ka * t)),
    c(ka = 1.2, V = 10, Cl = 1),
    c(ka = 0.3, V = 0.1, Cl = 0.1),
    data.frame(t = oral_times),
    c(sigma2 = 0.2)
  ),
  `oral, absorption near elimination` = kind(
    y ~ pk_conc(V = V, Cl = Cl, ka = ka),
    c(ka = 0.35, V = 10, Cl = 1.5),
    c(V = 0.1, Cl = 0.1),
    dosed(oral_times),
    c(sigma2.prop = 0.03),
    error = "proportional"
  ),
  `oral with a common lag` = kind(
    y ~ pk_conc(V = V, Cl = Cl, ka = ka, lag = lag),
    c(lag = 0.8, ka = 1.2, V = 10, Cl = 1),
    c(ka = 0.4, V = 0.1, Cl = 0.1),
    dosed(oral_times),
    c(sigma2 = 0.3)
  ),
  `oral with a random lag` = kind(
    y ~ pk_conc(V = V, Cl = Cl, ka = ka, lag = lag),
    c(lag = 0.8, ka = 1.2, V = 10, Cl = 1),
    c(lag = 0.2, V = 0.1, Cl = 0.1),
    dosed(oral_times),
    c(sigma2 = 0.3)
  ),
  `infusion, two compartments` = kind(
    y ~ pk_conc(V = V, Cl = Cl, Q = Q, V2 = V2),
    c(V = 10, Cl = 2, Q = 5, V2 = 30),
    c(V = 0.1, Cl = 0.1, V2 = 0.1),
    dosed(oral_times, RATE = 100),
    c(sigma2 = 0.03),
    error = "exponential"
  ),
  `oral, two compartments` = kind(
    y ~ pk_conc(V = V, Cl = Cl, ka = ka, Q = Q, V2 = V2),
    c(ka = 1.5, V = 10, Cl = 2, Q = 3, V2 = 40),
    c(ka = 0.2, V = 0.1, Cl = 0.1),
    dosed(c(0.25, oral_times, 48)),
    c(sigma2.prop = 0.02),
    error = "proportional"
  ),
  `repeated doses, combined error` = kind(
    y ~ pk_conc(V = V, Cl = Cl, ka = ka),
    c(ka = 1, V = 30, Cl = 3),
    c(V = 0.1, Cl = 0.1),
    dosed(c(1, 3, 8, 47, 49, 51, 56, 72, 96), II = 12, ADDL = 4),
    c(sigma2 = 0.02, sigma2.prop = 0.02),
    error = "combined"
  ),
  biexponential = kind(
    y ~ A * exp(-a * t) + B * exp(-b * t),
    c(A = 8, a = 1, B = 2, b = 0.08),
    c(A = 0.1, B = 0.1, b = 0.05),
    data.frame(t = c(0.1, oral_times)),
    c(sigma2 = 0.02),
    error = "exponential"
  ),
  `sigmoid Emax` = kind(
    y ~ E0 + Emax * x^h / (C50^h + x^h),
    c(E0 = 10, Emax = 50, C50 = 20, h = 2),
    c(E0 = 0.05, C50 = 0.3),
    data.frame(x = c(0, 3, 10, 20, 40, 100, 300)),
    c(sigma2 = 9)
  ),
  `logistic growth` = kind(
    y ~ top / (1 + exp((middle - t) / width)),
    c(top = 200, middle = 700, width = 300),
    c(top = 900, middle = 6400),
    data.frame(t = seq(100, 1600, by = 250)),
    c(sigma2 = 60),
    transform = "identity"
  ),
  `change point` = kind(
    y ~ a + before * pmin(t - turn, 0) + after * pmax(t - turn, 0),
    c(a = 20, before = 0.5, after = 3, turn = 4.3),
    c(a = 9, after = 0.5),
    data.frame(t = 0:14),
    c(sigma2 = 6),
    transform = "identity"
  ),
  `daily rhythm` = kind(
    y ~ level + swing * cos(2 * pi * (t - peak) / 24),
    c(level = 100, swing = 15, peak = 7),
    c(level = 100, peak = 1),
    data.frame(t = seq(0, 22, by = 2)),
    c(sigma2 = 36),
    transform = "identity"
  ),
  `counts with a saturating effect` = kind(
    y ~ dpois(base * (1 - most * x / (D50 + x))),
    c(base = 12, most = 0.3, D50 = 10),
    c(base = 0.3),
    data.frame(x = rep(c(0, 3, 10, 30, 100), 2)),
    NULL,
    transform = c(base = "log", most = "logit", D50 = "log")
  ),
  `binary with a random slope` = kind(
    y ~ dbinom(1, plogis(a + b * t)),
    c(a = -1.5, b = 0.4),
    c(a = 1.5, b = 0.05),
    data.frame(t = 0:7),
    NULL,
    subjects = 100,
    transform = "identity"
  ),
  `Weibull times with a frailty` = kind(
    y ~ dweibull(shape, scale),
    c(shape = 1.5, scale = 50),
    c(scale = 0.3),
    data.frame(episode = 1:3),
    NULL,
    subjects = 60
  )
)
