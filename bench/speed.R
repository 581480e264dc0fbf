# Times latentfim beside each peer that is installed. A time covers the whole default call, from the
# data frame to the standard errors. docs/speed.md holds the output and explains the columns.
source("bench/common.R")
source("bench/contenders.R")

#' Race contenders on one case; errors are against the mean of 50 of our own fits with other seeds
#' @param case String.
#' @param contenders Named list of functions, ours first; NULL for a peer that is not installed.
compare <- function(case, contenders) {
  reference <- lapply(1:50, function(round) quietly(contenders[[1]](round)))
  exact <- lapply(c(estimate = "estimate", error = "error"), function(part) {
    rowMeans(sapply(reference, `[[`, part))
  })
  results <- race(Filter(length, contenders), rounds = 9)
  unname(Map(
    function(name, result) {
      worst <- function(part, scale) {
        stats::median(vapply(
          result$values,
          function(value) {
            terms <- names(value[[part]])
            max(abs(value[[part]] - exact[[part]][terms]) / scale[terms])
          },
          0
        ))
      }
      list(
        case = case,
        package = name,
        ms = 1000 * result$seconds,
        `times ours` = result$seconds / results[[1]]$seconds,
        `estimate error (SE)` = round(worst("estimate", exact$error), 3),
        `SE error (%)` = round(100 * worst("error", exact$error), 2)
      )
    },
    names(results),
    results
  ))
}

#' One PK case
#' @inheritParams compare
#' @inheritParams with_nlme
compare_pk <- function(case, data, random = names(pk_start)) {
  compare(
    case,
    list(
      latentfim = ours(function() pk_model(random = random), data),
      nlme = with_nlme(data, random),
      saemix = if (has("saemix")) with_saemix(data, random)
    )
  )
}

cat(
  R.version.string,
  "on",
  parallel::detectCores(),
  "cores,",
  latentfim:::vocabulary()$instruction_set,
  "\n"
)
theoph <- with(Theoph, data.frame(id = as.integer(Subject), dose = Dose * Wt, time = Time, conc))
varying <- c("ka", "Cl")
rows <- c(
  compare_pk("PK, 100 subjects", pk_data(100)),
  compare_pk("PK, fixed V", pk_data(100, pk_model(random = varying), pk_theta(varying)), varying),
  compare_pk("Theoph", theoph)
)
if (has("lme4") && has("HSAUR3")) {
  nails <- with(
    HSAUR3::toenail,
    data.frame(id = patientID, time, arm = treatment, y = as.integer(outcome != "none or mild"))
  )
  sleep <- with(lme4::sleepstudy, data.frame(id = Subject, Days, Reaction))
  binary <- function() {
    mixed_model(
      y ~ dbinom(1, plogis(a + b * time)),
      c(a = 0, b = 0),
      random = "a",
      covariates = list(a = ~arm, b = ~arm)
    )
  }
  linear <- function() {
    mixed_model(Reaction ~ a + b * Days, c(a = 200, b = 5), random = list(c("a", "b")))
  }
  rows <- c(
    rows,
    compare(
      "toenail",
      list(
        latentfim = ours(binary, nails),
        `glmer, 25 nodes` = with_lme4(
          function() lme4::glmer(y ~ time * arm + (1 | id), nails, stats::binomial, nAGQ = 25),
          c("a", "b", "a.armterbinafine", "b.armterbinafine"),
          "omega2.a"
        )
      )
    ),
    compare(
      "sleepstudy",
      list(
        latentfim = ours(linear, sleep),
        lmer = with_lme4(
          function() lme4::lmer(Reaction ~ Days + (Days | id), sleep, REML = FALSE),
          c("a", "b"),
          c("omega2.a", "omega2.b")
        )
      )
    )
  )
}
report("Beside the peers", rows)

kernel <- utils::read.csv(
  text = system2(
    "cargo",
    c(
      "run --quiet --release --manifest-path src/rust/Cargo.toml",
      "--package latentfim-core --example kernel"
    ),
    stdout = TRUE
  )
)
report(
  "The likelihood kernel, in ns per observation",
  lapply(split(kernel, kernel$design), function(row) {
    c(row, `tape / hand` = row$tape / row$hand, `scalar / tape` = row$scalar / row$tape)
  })
)

# Peak memory is that of a new process which reads the data and fits it.
peak_megabytes <- function(data) {
  callr::r(
    function(model, data) {
      latentfim::fit_mixed(model, data, "id")
      status <- grep("^VmHWM", readLines("/proc/self/status"), value = TRUE)
      as.double(gsub("[^0-9]", "", status)) / 1024
    },
    list(pk_model(), data)
  )
}
report(
  "Subjects and threads",
  lapply(10^(2:5), function(n) {
    data <- pk_data(n)
    times <- race(
      list(one = ours(pk_model, data, threads = 1), two = ours(pk_model, data, threads = 2)),
      if (n < 1e5) 9 else 3
    )
    list(
      subjects = as.integer(n),
      `1 thread (s)` = times$one$seconds,
      `2 threads (s)` = times$two$seconds,
      gain = times$one$seconds / times$two$seconds,
      `peak MB` = if (has("callr") && file.exists("/proc/self/status")) peak_megabytes(data) else NA
    )
  })
)

if (has("mclust")) {
  library(mclust, quietly = TRUE, warn.conflicts = FALSE)
  model <- mixture_model("gaussian", 2)
  y <- simulate(
    model,
    seed = 1,
    n = 1e6,
    theta = c(mu1 = 0, mu2 = 3, sigma2.1 = 1, sigma2.2 = 2.25, alpha1 = 0.6)
  )[[1]]
  # mclust's default tolerance stops well short of the maximum. Its bare EM, from a split at the
  # median, is the quickest way it has to come within 0.05 of it.
  classes <- mclust::unmap(1 + (y > stats::median(y)))
  results <- race(
    list(
      `latentfim, with standard errors` = function(round) {
        fit <- fit_mixture(model, y)
        std_errors(fit)
        c(stats::logLik(fit))
      },
      `Mclust(), default` = function(round) mclust::Mclust(y, 2, "V", verbose = FALSE)$loglik,
      `mclust's meV(), tolerance 1e-9` = function(round) {
        mclust::meV(y, classes, control = mclust::emControl(tol = 1e-9))$loglik
      }
    ),
    rounds = 3
  )
  report(
    "A mixture of a million points",
    Map(
      function(name, result) {
        list(
          call = name,
          seconds = result$seconds,
          `times ours` = result$seconds / results[[1]]$seconds,
          `log-likelihood short by` = round(
            results[[1]]$values[[1]] - stats::median(unlist(result$values)),
            3
          )
        )
      },
      names(results),
      results
    )
  )
}

results <- race(
  list(
    `coverage study: 500 data sets of the PK model with fixed V` = function(round) {
      fim_study(
        pk_model(random = c("ka", "Cl")),
        pk_design(100),
        "id",
        pk_theta(c("ka", "Cl")),
        replicates = 500
      )
    }
  ),
  rounds = 3
)
report(
  "Studies",
  Map(function(name, result) list(work = name, seconds = result$seconds), names(results), results)
)
