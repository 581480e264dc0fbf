# nolint start: object_name_linter.
#' Concentration in a linear compartment model
#'
#' Inside the formula of [mixed_model()], `pk_conc()` is the concentration in the central
#' compartment of a model with one, two or three compartments, under the dosing records of the data.
#' It is an expression like any other, in closed form, and stays accurate where rate constants
#' coincide.
#'
#' @section Dosing records:
#' These hold for [differential equations][latentfim-equations] too. Columns are found in any letter
#' case and have NONMEM's meanings. Only `TIME` and `AMT` must be there, and a missing value counts
#' as zero in the others.
#'
#' * `TIME`: rows at one time act in the order of the data. Others are put in order of time, with a
#'   message, unless the clock restarts with a dose, which begins a new period. [latentfim-data]
#'   gives the rules, and those for clock times and dates.
#' * `AMT`: the dose.
#' * `EVID`: 0 observation, 1 dose, 2 other, 3 reset, 4 reset and dose. Without it, rows with an
#'   `AMT` are doses. RxODE's older codes are read too: 101 is a bolus into compartment 1, and 10101
#'   starts an infusion there at the rate `AMT`, or ends it if that is negative.
#' * `MDV`: 1 for a row that is no observation. Nor is one without a response.
#' * `CMT`: the compartment that a dose enters, by number or by name; the first if there is none.
#'   Here they are `depot` (if there is a `ka`), `central`, `peripheral` and `peripheral2`. A
#'   sample's `CMT` does not change what is predicted, so samples from several compartments are
#'   refused unless the formula itself chooses by that column.
#' * `ADM`: Monolix's route. Without `CMT` it is the compartment's number. For `pk_conc()` that
#'   holds only if there are several routes and the formula does not read the column.
#' * `RATE`: above zero for an infusion, -1 for one at the model's `rate`, and -2 for one of the
#'   model's `duration`. Bioavailability changes an infusion's length where the rate is given, and
#'   its rate where the duration is.
#' * `TINF` or `DUR`: an infusion's duration, in place of `RATE`.
#' * `II`, `ADDL`: `ADDL` more doses follow, `II` apart. One that falls on a row's time comes after
#'   that row.
#' * `SS`: with 1, the dose has been given every `II` for ever and replaces all before it; with 2 it
#'   adds to them. Its lag and its infusion may last any number of intervals. With `AMT` 0 and a
#'   `RATE` it is an endless infusion that stops at this row.
#'
#' A reset, or `SS` 1, empties the compartments and cancels doses still to come. Where a column
#' varies within a subject, each stretch of time takes the values of the row that ends it. A dose
#' takes its lag, rate, duration and bioavailability from its own row, so samples may leave such
#' columns empty. An additional dose takes the bioavailability in force when it is given: that of
#' the next row, or of its own if the next has none.
#'
#' `lag` and `bioavailability` act on every dose. In a study with oral and intravenous doses, write
#' `bioavailability = ifelse(CMT == 1, Fpo, 1)`.
#'
#' Several responses, as `DVID` or `YTYPE` marks them, need [endpoints()]. Turning a compartment off
#' is refused.
#'
#' `pk_conc()` may drive [differential equations][latentfim-equations] or a [hazard()]. Its
#' compartments are then the first states, and a formula can have only one model of it.
#'
#' @param V,Cl Expressions: the central volume and the clearance.
#' @param ka Expression, optional: the rate constant of first-order absorption.
#' @param Q,V2 Expressions, optional: the intercompartmental clearance and the peripheral volume.
#' @param lag Expression, optional: the delay of each dose.
#' @param bioavailability Expression, optional: the factor on each dose.
#' @param Q2,V3 Expressions, optional: as `Q` and `V2`, for a second peripheral compartment.
#' @param rate,duration Expressions, optional: those of infusions whose `RATE` is -1 or -2.
#' @return Nothing outside a formula, where it is an error.
#' @seealso [read_pk_data()], [latentfim-equations]
#' @examples
#' infants <- nlme::Phenobarb
#' names(infants) <- c("ID", "Wt", "Apgar", "ApgarInd", "TIME", "AMT", "DV")
#' model <- mixed_model(DV ~ pk_conc(V = V, Cl = Cl),
#'   start = c(V = 1, Cl = 0.01), transform = "log",
#'   covariates = list(V = ~ log(Wt), Cl = ~ log(Wt))
#' )
#' fit_mixed(model, infants, group = "ID")
#' @export
pk_conc <- function(V, Cl, ka, Q, V2, lag, bioavailability, Q2, V3, rate, duration) {
  # nolint end
  refuse_outside_formula("pk_conc")
}
