site_name: bayespen
# The site opens from a folder, and fetches nothing.
use_directory_urls: false
theme:
  name: material
  font: false
  palette: { primary: blue grey }
  features: [navigation.sections, content.code.copy]
extra_css: [docs/site/style.css]
plugins: [search]
markdown_extensions:
  - tables
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc: { permalink: true }
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start: README.md
  - Every study:
      - docs/choosing-a-model.md
      - docs/input.md
      - docs/files.md
      - docs/results.md
      - docs/command-line.md
      - notebooks/counselling.md
  - Relatives of probands:
      - models/kin_cohort/README.md
      - notebooks/first_study.md
      - models/kin_cohort/validation.md
  - Clinic pedigrees:
      - models/pedigree/README.md
      - docs/ascertainment.md
      - docs/inheritance.md
      - docs/several-diseases.md
      - notebooks/pedigrees.md
      - notebooks/clinic_families.md
      - notebooks/canrisk.md
      - models/pedigree/validation.md
      - models/pedigree/clinic-validation.md
  - One family:
      - docs/personal-risk.md
      - docs/drawing-a-family.md
      - notebooks/one_family.md
  - A biobank:
      - models/cohort/README.md
      - notebooks/biobank.md
  - Counts:
      - models/allele_counts/README.md
  - Other designs:
      - models/penalized_hazard/README.md
      - notebooks/smooth_hazard.md
      - models/penalized_hazard/validation.md
      - models/case_control_family/README.md
      - models/case_control_onset/README.md
      - notebooks/case_control.md
      - models/case_control_family/validation.md
      - models/case_control_onset/validation.md
  - Bayesian fits:
      - docs/priors-and-diagnostics.md
      - docs/published-priors.md
      - docs/pymc-and-arviz.md
      - notebooks/priors_and_comparison.md
  - Looking up:
      - docs/coming-from-r.md
      - docs/simulated-studies.md
      - docs/performance.md
      - docs/glossary.md
      - docs/bibliography.md
  - Reference:
      - reference/KinCohort.md
      - reference/PedigreePenetrance.md
      - reference/Cohort.md
      - reference/AlleleCounts.md
      - reference/PenalizedHazard.md
      - reference/CaseControlFamily.md
      - reference/CaseControlFrailty.md
      - reference/CaseControlOnset.md
      - reference/fit.md
      - reference/functions.md
  - For contributors:
      - docs/code-map.md
