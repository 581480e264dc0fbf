# Times latent classes beside flexmix and beside the same model with one class, and counts how often
# the search finds the maximum that the true values lead to. docs/ holds the output.
source("bench/common.R")
suppressMessages(library(flexmix))

#' Lines or parabolas in some classes, with every coefficient and the variance their own
#' @param classes Number.
regressions <- function(classes) {
  own <- latent_classes(classes, c("a", "b", "q", "sigma2"))
  mixed_model(y ~ a + b * x + q * x^2, c(a = 0, b = 0, q = 0), random = NULL, classes = own)
}
crossing <- c(a.1 = 0, a.2 = 15, b.1 = 5, b.2 = 10, q.1 = 0, q.2 = -1)
crossing <- c(crossing, sigma2.1 = 12, sigma2.2 = 12, alpha1 = 0.5)

#' A row of the table of regressions
#' @param size Number of rows.
beside_flexmix <- function(size) {
  rows <- simulated(regressions(2), data.frame(id = 1:size, x = 1:size %% 97 / 9.7), crossing)
  ours <- function(round) {
    fit <- fit_mixed(regressions(2), rows, NULL)
    std_errors(fit, "observed")
    c(logLik(fit))
  }
  theirs <- function(round) {
    fit <- flexmix(y ~ x + I(x^2), rows, k = 2)
    refit(fit)
    fit@logLik
  }
  results <- race(list(ours = ours, theirs = theirs), 5)
  list(
    rows = as.integer(size),
    `latentfim (s)` = results$ours$seconds,
    `flexmix (s)` = results$theirs$seconds,
    `times ours` = results$theirs$seconds / results$ours$seconds,
    `its log-likelihood is lower by` = results$ours$values[[1]] - max(unlist(results$theirs$values))
  )
}
report("A mixture of two regressions", lapply(c(200, 2000, 20000), beside_flexmix))

two <- pk_model(random = c("V", "Cl"), classes = latent_classes(2, "Cl"))
truth <- c(ka = 1.6, V = 31, Cl.1 = 1, Cl.2 = 3.2, omega2.V = 0.12, omega2.Cl = 0.06)
rows <- pk_data(120, two, c(truth, sigma2 = 0.5, alpha1 = 0.3))
models <- list(`one class` = update(two, classes = NULL), `two classes` = two)
results <- race(lapply(models, function(model) function(round) fit_mixed(model, rows, "id")), 9)
seconds <- vapply(results, `[[`, 0, "seconds")
report("Poor metabolisers, 120 subjects", Map(list, model = names(models), seconds = seconds))

#' How often the default fit is as high as one that is also given the true values
#' @param classes Number.
search_row <- function(classes) {
  shortfall <- function(seed) {
    set.seed(seed)
    own <- function(name, values) stats::setNames(values, paste0(name, ".", seq_len(classes)))
    draw <- function(spread) stats::rnorm(classes, sd = spread)
    weights <- prop.table(stats::runif(classes, 0.2, 1))[-classes]
    theta <- c(
      own("a", draw(3)),
      own("b", draw(3)),
      own("q", draw(1)),
      own("sigma2", exp(draw(0.5)))
    )
    theta[paste0("alpha", seq_along(weights))] <- weights
    design <- data.frame(id = 1:600, x = stats::runif(600, -2, 2))
    rows <- simulated(regressions(classes), design, theta, seed = seed)
    height <- function(start) c(logLik(quietly(fit_mixed(regressions(classes), rows, NULL, start))))
    height(theta) - height(NULL)
  }
  found <- vapply(1:40, shortfall, 0)
  list(
    classes = classes,
    fits = 40L,
    short = sum(found > 0.1),
    `largest shortfall` = round(max(found), 2)
  )
}
report("The search, on random regressions", lapply(2:4, search_row))
